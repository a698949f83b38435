"""Check a hand-derived Jacobian against autodiff and finite differences, and say what is wrong."""

from collections.abc import Callable
from typing import Any

from rotjax._compiler.host import is_traced
from rotjax._numerics.checks import check_option
from rotjax.checker import claims
from rotjax.checker.examination import Examination
from rotjax.checker.probe import Probe, quietly
from rotjax.checker.report import JacobianReport
from rotjax.checker.sweep import check_everywhere


def check_jacobian(
    f: Callable[..., Any],
    claimed: Any,
    *args: Any,
    argnum: int | tuple[int, ...] = 0,
    wrt: str = "body",
    arg_as: Any = None,
    result_as: Any = None,
    rotation_first: bool = False,
    sweep: bool = False,
) -> JacobianReport:
    """Compare `claimed(*args)`, or an array, with the Jacobian of f, block by block.

    f need not be traceable, but the arguments are concrete. They and the result may hold arrays,
    our rotations and poses, SciPy's and jaxlie's, and objects with `retract` and
    `localCoordinates`, as GTSAM's have. The claim may be shaped like `jacobian`'s result, be
    flattened to a matrix (results, arguments), or, for a batch, hold one block for each element.

    Args:
        argnum: The argument to differentiate by, or a tuple of them, whose columns are joined.
        wrt: How rotations and poses in it move: in the "body" or "world" tangent, in radians, or
            by their "params". Those in f's result are measured in the same tangent, the body's
            for "params".
        arg_as: What plain arrays in the argument are: "wxyz" or "xyzw" (Hamilton quaternions),
            "matrix" (body to world), "dcm" (world to body), "pose" (4×4), or a `Manifold`. A tuple
            or dict has one entry for each argument or part, and None leaves one as numbers.
        result_as: The same for f's result.
        rotation_first: Whether a pose's tangent is (rotation, translation), and not the reverse.
        sweep: Whether to check also at the points that `audit_derivatives` tries.
    """
    check_option("wrt", wrt, ("body", "world", "params"))
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}")
    if sweep and not callable(claimed):
        raise TypeError("sweep=True visits other points, so claimed must be a function")
    if is_traced(args):
        raise TypeError("check_jacobian needs concrete arguments: call it outside jit and vmap")
    frame = "world" if wrt == "world" else "body"
    probe = Probe(f, args, argnum, wrt, frame, arg_as, result_as, rotation_first)
    for name, tree in (("argument", probe.inputs), ("result", probe.outputs)):
        if not tree.size:
            raise ValueError(f"f's {name} holds no numbers, so there is no Jacobian")
    with quietly():
        examination = _in_the_reading_that_fits(probe, claims.evaluate(claimed, probe))
        return check_everywhere(examination, claimed) if sweep else examination.report()


def assert_jacobian(
    f: Callable[..., Any],
    claimed: Any,
    *args: Any,
    argnum: int | tuple[int, ...] = 0,
    wrt: str = "body",
    arg_as: Any = None,
    result_as: Any = None,
    rotation_first: bool = False,
    sweep: bool = False,
) -> None:
    """`check_jacobian` for tests: raises AssertionError, with the report, unless it is ok."""
    __tracebackhide__ = True  # pytest then shows the caller's line
    report = check_jacobian(
        f,
        claimed,
        *args,
        argnum=argnum,
        wrt=wrt,
        arg_as=arg_as,
        result_as=result_as,
        rotation_first=rotation_first,
        sweep=sweep,
    )
    if not report.ok:
        raise AssertionError(str(report))


def _in_the_reading_that_fits(probe: Probe, claim: claims.Claim) -> Examination:
    """jaxlie's objects are pytrees too, so a claim may be about the arrays inside them."""
    examination = Examination(probe, claim)
    if not examination.fits:
        other = Examination(probe.but(as_pytrees=True), claim)
        if other.fits:
            return other
    return examination
