"""Find all of a log's problems in one run, and advise only what has been seen to work."""

from collections.abc import Callable, Sequence

from rotjax.logs.errors import LogError, Problem, printable
from rotjax.logs.options import Options, as_flags, for_shell
from rotjax.logs.result import SensorLog


def read_or_advise(
    read: Callable[[Options], SensorLog], options: Options, arguments: Sequence[str]
) -> SensorLog:
    """`read(options)`. If that stops, each problem's fix is tried in turn to reach the next.

    `arguments` are the command's other ones, which the advised command line repeats.
    """
    problems: list[Problem] = []
    while True:
        try:
            log = read(options)
        except Problem as problem:
            problems.append(problem.with_traceback(None))  # its frames hold the whole log
            if not problem.fix or options.sets_any(problem.fix):
                raise LogError(_dead_end(problems)) from None
            options = options.adding(problem.fix)
        else:
            if not problems:
                return log
            command = ["rotjax", "estimate", *arguments, *as_flags(vars(options))]
            raise LogError(_advice(problems, command))


def _dead_end(problems: list[Problem]) -> str:
    """The causes alone, since no command line helps. A guess may be to blame for those after it."""
    lines = []
    for problem in problems[:-1]:
        columns = problem.fix.get("columns", {}) if problem.doubt else {}
        guess = " and ".join(f"{names} as the {kind}" for kind, names in columns.items())
        lines.append(printable(f"{problem}. Taking {guess}:" if guess else str(problem)))
    return "\n".join(dict.fromkeys([*lines, str(problems[-1])]))


def _advice(problems: list[Problem], command: list[str]) -> str:
    lines = []
    for problem in problems:
        keywords = ", ".join(f"{name}={value!r}" for name, value in problem.fix.items())
        line = f"{problem}. Use {for_shell(as_flags(problem.fix))} (in Python, {keywords})"
        lines.append(f"{line}. That is a guess: {problem.doubt}" if problem.doubt else line)
    guessed = any(problem.doubt for problem in problems)
    lines.append("Check what was guessed, then run:" if guessed else "Run:")
    return "\n".join(map(printable, [*lines, f"  {for_shell(command)}"]))
