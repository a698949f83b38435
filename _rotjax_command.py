"""Starts the `rotjax` command.

It stands outside the package because importing that takes a second, in which Python would answer
Ctrl-C with a traceback.
"""

import signal


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from rotjax import cli

    cli.main()
