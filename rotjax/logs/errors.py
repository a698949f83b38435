"""What the reader raises."""

from importlib.util import find_spec
from typing import Any


class LogError(ValueError):
    """A log that cannot be read without guessing.

    The message has a line for each problem, with the file, the line and the cause. Where options
    settle them all, it ends with the command that reads the log.
    """

    def __init__(self, message: str, option: str = "") -> None:
        if option:
            keyword = option.split()[0].removeprefix("--").replace("-", "_")
            message += f". Use {option} (in Python, {keyword}=)"
        super().__init__("\n".join(map(printable, message.split("\n"))))


class Problem(LogError):
    """One reason to stop, with the keywords of `read_log` that would get past it.

    `doubt` says what the user has to check, where their values are a guess.
    """

    def __init__(self, cause: str, doubt: str = "", **fix: Any) -> None:
        super().__init__(printable(cause))
        self.doubt, self.fix = doubt, fix


class NotATable(Problem):
    """A file with no rows of numbers, which is skipped if other files hold the sensors."""


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def require_extra(*modules: str, extra: str = "cli") -> None:
    """Raise ImportError, saying what to install, unless all the modules are there."""
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ImportError(
            f"the {extra} extra is not installed (no {', '.join(missing)}): "
            f"in rotjax's checkout, run pip install '.[{extra}]'"
        )
