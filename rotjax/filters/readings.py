"""A sensor's readings with their own noise, and the forms in which users give arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rotjax._numerics.checks import Values, as_float_anywhere
from rotjax._numerics.record import Record


class Reading(Record):
    """A sensor's readings with the noise of each row, which then replaces the sensor's own.

    A row whose noise is NaN or infinite counts as missing.

    Attributes:
        value: What would stand in `readings` by itself, such as `(measured, reference)`.
        std: In the unit and axes of the sensor's `std`. With the leading axes of the measured
            value (..., T) it is one number for each row; one more axis (..., T, m) gives one for
            each entry. In `step` there is no T.
        covariance: In place of `std`, matrices (..., T, m, m), or one (m, m) for all rows.
    """

    value: Any
    std: Values | None = None
    covariance: Values | None = None

    def __post_init__(self) -> None:
        if self.std is not None and self.covariance is not None:
            raise ValueError("a Reading takes std or covariance, not both")
        if self.std is not None:
            self._set(std=as_float_anywhere("std", self.std))
        if self.covariance is not None:
            self._set(covariance=as_float_anywhere("covariance", self.covariance, (-1, -1)))


class Parsed(NamedTuple):
    """A reading as a filter's step takes it: the measured value first among the `parts`."""

    parts: list[Any]
    std: Any = None
    covariance: Any = None


def as_reading(given: Any) -> Reading:
    """An entry of `readings` as a `Reading`, also where one stands first in its tuple."""
    if type(given) is tuple and given and isinstance(given[0], Reading):
        return given[0]._replace(value=(given[0].value, *given[1:]))
    return given if isinstance(given, Reading) else Reading(given)


def as_arrays(tree: Any) -> Any:
    """A user's tree with array leaves. A list of numbers is one array."""

    def as_array(leaf: Any) -> Any:
        return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)

    return jax.tree.map(as_array, tree, is_leaf=_is_number_list)


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float) or _is_number_list(x) for x in node
    )
