"""The result of `check_jacobian`."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Block(NamedTuple):
    """The derivative of one leaf of the result by one leaf of the argument."""

    result: str
    """The name of the part of f's result."""
    argument: str
    """The name of the part of the argument."""
    rows: slice
    """The block's rows in the report's matrices."""
    columns: slice
    """Its columns there."""
    verdict: str
    """Either "right", "wrong" or "undecided"."""
    max_error: float
    """The largest absolute error of the claim in this block."""
    diagnosis: tuple[str, ...]
    """The codes of the mistakes that explain it."""
    factor: float | None
    """The claim over the truth, for the codes "scale" and "factor"."""
    advice: tuple[str, ...]
    """A sentence for each code."""

    @property
    def ok(self) -> bool:
        """Whether it is right."""
        return self.verdict == "right"

    @property
    def name(self) -> str:
        """Such as "∂velocity/∂attitude"."""
        return f"∂{self.result}/∂{self.argument}"

    @property
    def label(self) -> str:
        """The codes, or else the verdict."""
        return ", ".join(self.diagnosis) or self.verdict


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JacobianReport:
    """The result of `check_jacobian`. It is true if `ok`, and prints as an explanation."""

    ok: bool
    """Whether the claim is right."""
    max_error: float
    """The largest absolute difference between `claimed` and `expected`."""
    diagnosis: tuple[str, ...]
    """The codes of the mistakes that explain a failure, over all blocks; empty if none does."""
    autodiff: str
    """How autodiff compares with the differences: "agrees", "disagrees" or "unavailable"."""
    claimed: np.ndarray
    """The claim, as a matrix (results, arguments)."""
    expected: np.ndarray
    """The true Jacobian, in the same shape."""
    _text: str
    blocks: tuple[Block, ...] = ()
    """Row by row. Empty if the claim has the wrong shape."""
    undecided: str = ""
    """Why the claim could be found neither right nor wrong; empty if it could."""
    points: tuple[tuple[str, str], ...] = ()
    """After a sweep, each point's name and verdict."""

    @property
    def verdict(self) -> str:
        """Either "right", "wrong" or "undecided"."""
        return "right" if self.ok else "undecided" if self.undecided else "wrong"

    def plot(self) -> "Figure":
        """A matplotlib figure of the claim, the truth, and the verdict on each block."""
        if self.claimed.shape != self.expected.shape:
            raise ValueError("there are no blocks to plot, since the claim has the wrong shape")
        try:
            from rotjax.checker.plot import draw
        except ModuleNotFoundError as error:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
        # A report from an earlier release knows no blocks.
        spans = [slice(0, size) for size in self.expected.shape]
        whole = Block(
            result="result",
            argument="argument",
            rows=spans[0],
            columns=spans[1],
            verdict=self.verdict,
            max_error=self.max_error,
            diagnosis=self.diagnosis,
            factor=None,
            advice=(),
        )
        return draw(self.claimed, self.expected, self.blocks or (whole,))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return self._text
