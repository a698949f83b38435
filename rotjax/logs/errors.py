"""What the reader raises, and how its messages are worded."""

from importlib.util import find_spec


class LogError(ValueError):
    """A log that cannot be read without guessing.

    The message names the file, the line, the cause and the option that settles it.
    """

    def __init__(self, message: str, option: str = "") -> None:
        if option:
            keyword = option.split()[0].removeprefix("--").replace("-", "_")
            message += f". Use {option} (in Python, {keyword}=)"
        super().__init__(printable(message))


class NotATable(LogError):
    """A file with no rows of numbers, which is skipped if other files hold the sensors."""


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def require_extra(*modules: str) -> None:
    """Raise ImportError, saying what to install, unless all the modules are there."""
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ImportError(
            f"the cli extra is not installed (no {', '.join(missing)}): pip install 'rotjax[cli]'"
        )
