"""The `rotjax` command."""

import sys
from collections.abc import Sequence

from rotjax._compiler import settings
from rotjax.cli.interrupt import quiet_interrupt
from rotjax.logs.errors import require_extra


@quiet_interrupt()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, or `arguments`, and exit with its status."""
    try:
        require_extra("click", "tqdm", "polars", "charset_normalizer", "matplotlib")
    except ImportError as error:
        sys.exit(f"rotjax: {error}")
    settings.apply(cache=True)  # `configure`, but silent in a program that has already used JAX
    import click

    from rotjax.cli.convert import convert
    from rotjax.cli.estimate import estimate

    group = click.Group(
        commands=[estimate, convert],
        help="Attitude from sensor logs, and conversions between rotations.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    group.main(arguments, prog_name="rotjax")
