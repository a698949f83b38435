"""The forms in which other code holds a rotation or a pose, and the way to ours and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rotjax._compiler.host import is_traced
from rotjax.calculus.tangent import is_group
from rotjax.geometry.pose import Pose
from rotjax.geometry.quaternion import Quaternion


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """`unwrap` takes an object's arrays out, and `read` makes a rotation or pose of them."""

    name: str
    shape: tuple[int, ...]
    """Of one element's array."""
    read: Callable[[Any], Any]
    write: Callable[[Any], Any]
    unwrap: Callable[[Any], Any] = lambda value: value
    wrap: Callable[[Any, Any], Any] = lambda like, arrays: arrays

    def to_group(self, value: Any) -> Any:
        """A value in this form as a rotation or pose."""
        return run(_read, self, self.unwrap(value))

    def from_group(self, group: Any, like: Any) -> Any:
        """A rotation or pose in this form, with the array type of `like`."""
        return self.wrap(like, run(_write, self, self.unwrap(like), group))


def run(kernel: Callable[..., Any], form: Form, arrays: Any, *others: Any, **options: Any) -> Any:
    """A kernel on a form's arrays. NumPy stays NumPy, and float64 even if JAX has it off."""
    traced = is_traced(others)
    if traced or not isinstance(arrays, np.ndarray):
        return kernel(form, arrays, *others, **options)
    with jax.enable_x64(True):
        return jax.tree.map(np.array, kernel(form, arrays, *others, **options))


@functools.partial(jax.jit, static_argnums=0)
def _read(form: Form, arrays: Any) -> Any:
    return form.read(arrays)


@functools.partial(jax.jit, static_argnums=0)
def _write(form: Form, like: Any, group: Any) -> Any:
    return form.write(group.astype(like.dtype))


def _read_pose_vector(wxyz_xyz: jax.Array) -> Pose:
    return Pose(Quaternion(wxyz_xyz[..., :4]), wxyz_xyz[..., 4:])


def _write_pose_vector(pose: Pose) -> jax.Array:
    return jnp.concatenate([pose.rotation._quaternion(), pose.translation], -1)


# Quaternions keep their sign on the way through, since a Jacobian by the parameters depends on it.
DECLARED = {
    form.name: form
    for form in (
        Form("wxyz", (4,), Quaternion, lambda r: r._quaternion()),
        Form(
            "xyzw",
            (4,),
            lambda q: Quaternion(jnp.roll(q, 1, -1)),
            lambda r: jnp.roll(r._quaternion(), -1, -1),
        ),
        Form("matrix", (3, 3), Quaternion.from_matrix, lambda r: r.as_matrix()),
        Form("dcm", (3, 3), lambda c: Quaternion.from_matrix(c.mT), lambda r: r.as_dcm()),
        Form("pose", (4, 4), Pose.from_matrix, lambda pose: pose.as_matrix()),
    )
}
OURS = Form("rotjax", (), lambda group: group, lambda group: group)

_JAXLIE: dict[str, Any] = {
    "unwrap": lambda x: x.parameters(),
    "wrap": lambda like, arrays: type(like)(arrays),
}
# Known by name, so that neither library has to be imported.
_FOREIGN = {
    ("scipy", "Rotation"): dataclasses.replace(
        DECLARED["xyzw"], unwrap=lambda r: r.as_quat(), wrap=lambda r, q: type(r).from_quat(q)
    ),
    ("scipy", "RigidTransform"): dataclasses.replace(
        DECLARED["pose"], unwrap=lambda t: t.as_matrix(), wrap=lambda t, m: type(t).from_matrix(m)
    ),
    ("jaxlie", "SO3"): dataclasses.replace(DECLARED["wxyz"], **_JAXLIE),
    ("jaxlie", "SE3"): Form("wxyz_xyz", (7,), _read_pose_vector, _write_pose_vector, **_JAXLIE),
}


def form_of(value: Any) -> Form | None:
    """The form of an object that says by its type that it is a rotation or a pose."""
    if is_group(value):
        return OURS
    names = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__)
    return next((_FOREIGN[name] for name in names if name in _FOREIGN), None)


@np.errstate(all="ignore")
def defect(array: Any, form: Form) -> float:
    """How far an array is from holding rotations or poses in a declared form."""
    x = np.asarray(array, float)
    if x.shape[-len(form.shape) :] != form.shape or not x.size:
        return np.inf
    if form.shape == (4,):
        return np.abs(np.linalg.norm(x, axis=-1) - 1).max()
    matrix = x[..., :3, :3]
    gaps = [matrix @ np.swapaxes(matrix, -1, -2) - np.eye(3), np.minimum(np.linalg.det(matrix), 0)]
    gaps += [x[..., 3, :] - [0, 0, 0, 1]] if form.shape == (4, 4) else []
    return np.max([np.abs(gap).max() for gap in gaps])


def fits(array: Any, form: Form) -> bool:
    """Whether an array holds rotations or poses in a declared form, to about three digits."""
    return bool(defect(array, form) < 3e-3)


def possible_forms(array: Any) -> list[Form]:
    """The forms that a plain array could be declared to have."""
    return [form for form in DECLARED.values() if fits(array, form)]
