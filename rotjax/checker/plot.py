"""Draw a checked Jacobian block by block."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rotjax.checker.differences import finite_size
from rotjax.checker.report import Block

_FILLS = {"right": "#e3f1df", "wrong": "#f4a582", "undecided": "#dddddd"}
_DECADES = 5  # of size that the colours tell apart, since a block of dt² sits beside one of 1


def draw(claimed: np.ndarray, expected: np.ndarray, blocks: Sequence[Block]) -> Figure:
    """Three panels: the two matrices on one colour scale, and each block's verdict."""
    height = np.clip(3.4 * len(expected) / expected.shape[1], 1.2, 6) + 1.2
    figure, panels = plt.subplots(1, 3, figsize=(13, height), sharey=True, layout="constrained")
    largest = max(finite_size(claimed).max(), finite_size(expected).max()) or 1.0
    top = 10 ** np.ceil(np.log10(largest) - 1e-3)
    norm = SymLogNorm(top / 10**_DECADES, vmin=-top, vmax=top)
    for panel, matrix in zip(panels, (claimed, expected), strict=False):
        extent = (0, matrix.shape[1], len(matrix), 0)
        image = panel.imshow(matrix, cmap="RdBu_r", norm=norm, extent=extent, aspect="auto")
    ticks = [sign * top / 100**k for sign in (-1, 1) for k in range(3)]
    figure.colorbar(image, ax=panels[1], ticks=[*ticks, 0])
    panels[2].set_xlim(0, expected.shape[1])
    for panel, title in zip(panels, ("Claimed", "Expected", "Verdict"), strict=True):
        panel.set_title(title)
        _frame(panel, blocks, labelled=title == "Verdict")
    return figure


def _frame(panel: Axes, blocks: Sequence[Block], labelled: bool) -> None:
    rows, columns = {}, {}
    for block in blocks:
        x, y = block.columns.start, block.rows.start
        width, height = block.columns.stop - x, block.rows.stop - y
        middle = x + width / 2, y + height / 2
        columns[middle[0]], rows[middle[1]] = block.argument, block.result
        bold = block.verdict == "wrong"
        outline = Rectangle(
            (x, y),
            width,
            height,
            facecolor=_FILLS[block.verdict] if labelled else "none",
            edgecolor="black" if bold else "0.6",
            linewidth=2 if bold else 0.5,
            zorder=3 if bold else 2,
        )
        panel.add_patch(outline)
        if labelled:
            text = block.label.replace(", ", "\n")
            text += "" if block.factor is None else f"\n×{block.factor:.4g}"
            panel.text(*middle, text, ha="center", va="center", fontsize=9, zorder=4)
    panel.set_xticks(list(columns), list(columns.values()), rotation=30, ha="right")
    panel.set_yticks(list(rows), list(rows.values()))
    panel.tick_params(length=0)
