"""One block of a claim beside the truth, and the test of whether a mistake explains it."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from rotjax.checker.diagnosis.causes import Cause, Suspect
from rotjax.checker.differences import finite_size
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.matrices import block_diagonal, rate_matrix
from rotjax.checker.spaces.trees import Band
from rotjax.geometry.matrix import RotationMatrix
from rotjax.geometry.quaternion import Quaternion


def precision(eps: float) -> float:
    """The share of a block within which a mistake has to reproduce it."""
    return 1e-3 if eps > 1e-10 else 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """The claim and the truth where some rows and columns meet."""

    rows: Band
    columns: Band
    claim: np.ndarray
    truth: np.ndarray
    wrong: np.ndarray
    error: float
    """The uncertainty of the truth."""
    eps: float
    projector: np.ndarray | None = None
    """If given, only the claim's product with it counts."""
    remainder: float = 0.05
    """The share of the claim's error that a mistake may leave unexplained."""

    @property
    def name(self) -> str:
        """Such as "∂velocity/∂attitude"."""
        return f"∂{self.rows.name}/∂{self.columns.name}"

    @property
    def place(self) -> tuple[slice, slice]:
        """In the whole matrix."""
        return self.rows.span, self.columns.span

    @functools.cached_property
    def noise(self) -> float:
        """The uncertainty of the truth, rounding included."""
        return self.error + 4 * self.eps * finite_size(self.truth).max()

    @functools.cached_property
    def limit(self) -> float:
        """The misfit that a mistake may leave: little of the block, and little of its error."""
        claimed, true = np.abs(self.claim).max(), np.abs(self.truth).max()
        gain = claimed / true if true > 10 * self.error else 1.0
        allowed = precision(self.eps) * (claimed or true) + 3 * self.error * max(gain, 1.0)
        left = self.remainder * self.misfit(self.truth) if self.wrong.any() else np.inf
        return min(allowed, left)

    def misfit(self, block: np.ndarray) -> float:
        """The largest difference between the claim and a block."""
        if block.shape != self.claim.shape:
            return np.inf
        gap = block - self.claim
        gap = gap if self.projector is None else gap @ self.projector
        return float(np.nan_to_num(np.abs(gap).max(), nan=np.inf))

    def simplest(self, suspects: Iterable[Suspect]) -> list[Cause]:
        """The fewest causes that explain the claim; of equals, the first that fits to rounding."""
        fits = self._fitting(suspects)
        close = 5 * min((misfit for misfit, _ in fits), default=0) + self.noise
        return list(min(fits, key=lambda x: (len(x[1]), x[0] > close), default=(0, ()))[1])

    def alternatives(self, suspects: Iterable[Suspect]) -> list[Cause]:
        """The causes of all suspects that explain the claim, since the numbers cannot choose."""
        return [item for _, causes in self._fitting(suspects) for item in causes]

    def _fitting(self, suspects: Iterable[Suspect]) -> list[tuple[float, tuple[Cause, ...]]]:
        """The suspects that explain the claim about as well as the best one, with their misfits."""
        fits = [(self.misfit(matrix), causes) for causes, matrix in suspects if causes]
        near = 5 * min((misfit for misfit, _ in fits), default=0) + self.limit / 10
        return [fit for fit in fits if fit[0] <= min(near, self.limit)]

    def along_constraint(self) -> "Evidence | None":
        """The block along the unit sphere or the rotations, if its argument is confined to them."""
        leaf, numbers = self.columns.leaf, self.columns.numbers
        if not isinstance(leaf, ArrayLeaf) or numbers is None:
            return None
        numbers = numbers.reshape(leaf.shape) if numbers.size == leaf.size else numbers
        if isinstance(leaf.value, Quaternion) or forms.fits(numbers, forms.DECLARED["wxyz"]):
            q = numbers.reshape(-1, 4, 1) / np.linalg.norm(numbers, axis=-1).reshape(-1, 1, 1)
            projector = block_diagonal(np.eye(4) - q * q.transpose(0, 2, 1))
        elif forms.fits(numbers, forms.DECLARED["matrix"]):
            rates = block_diagonal(rate_matrix(RotationMatrix(numbers), "body"))
            projector = np.linalg.pinv(rates) @ rates
        else:
            return None
        return dataclasses.replace(self, projector=projector)
