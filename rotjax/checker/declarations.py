"""Work out what a user should have declared, when a claim fits only a tangent."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from rotjax.checker import claims, reference, verdict
from rotjax.checker.probe import Probe
from rotjax.checker.spaces import forms
from rotjax.checker.spaces.leaves import ArrayLeaf
from rotjax.checker.spaces.trees import Tree

_NOUNS = {(4,): "a unit quaternion", (3, 3): "a rotation matrix", (4, 4): "a pose"}


def advice(probe: Probe, claim: claims.Claim) -> str:
    """What to declare for plain arrays that look like rotations; empty if that would not help."""
    if claim.size == probe.inputs.size * probe.outputs.size:
        return ""
    arguments = _options(probe.inputs, "arg_as") if probe.arg_as is None else []
    results = _options(probe.outputs, "result_as") if probe.result_as is None else []
    fitting = []
    for pair in list(itertools.product([{}, *arguments], [{}, *results]))[1:]:
        options = pair[0] | pair[1]
        other = probe.but(**options, wrt=probe.frame)
        if claim.size == other.inputs.size * other.outputs.size:
            fitting.append(options)
    if not fitting:
        return _of_mixed_forms(probe, claim)
    nouns = dict.fromkeys(_NOUNS[forms.DECLARED[name].shape] for name in fitting[0].values())
    opening = f"It fits the tangent of {' and '.join(nouns)}, but a plain array is only numbers"
    for options, frame in itertools.product(fitting, dict.fromkeys([probe.frame, "body", "world"])):
        flipped = options | {"rotation_first": not probe.rotation_first}
        for chosen in [options, flipped] if "pose" in options.values() else [options]:
            if _is_right(probe.but(**chosen, wrt=frame, frame=frame), claim):
                shown = _spelled(chosen | ({"wrt": frame} if frame != probe.wrt else {}))
                return f"{opening} until it is declared. With {shown} the claim is right."
    return f"{opening} until it is declared: pass {' or '.join(map(_spelled, fitting))}."


def _of_mixed_forms(probe: Probe, claim: claims.Claim) -> str:
    """For arrays that no single name declares."""
    sizes, hints = [], []
    for tree, parameter in ((probe.inputs, "arg_as"), (probe.outputs, "result_as")):
        sizes.append(tree.size)
        for leaf in (x for x in tree.leaves if isinstance(x, ArrayLeaf) and not x.form):
            if possible := forms.possible_forms(leaf.array):
                width = math.prod(possible[0].shape)
                sizes[-1] -= leaf.size - leaf.size // width * (6 if width == 16 else 3)
                names = " or ".join(repr(form.name) for form in possible)
                hints.append(f"{leaf.name} as {names} in {parameter}")
            elif leaf.quaternion:
                sizes[-1] -= 1
                hints.append(f"{leaf.name}, which holds a quaternion, as a Manifold in {parameter}")
    if not hints or claim.size != math.prod(sizes):
        return ""
    return (
        f"It fits the tangents, but a plain array is only numbers: declare {'; '.join(hints)}. "
        "A tuple or dict gives each part its own entry."
    )


def _options(tree: Tree, parameter: str) -> list[dict[str, str]]:
    return [{parameter: name} for name in dict.fromkeys(_possible_names(tree))]


def _possible_names(tree: Tree) -> Iterator[str]:
    """The forms that every plain array of their shape has."""
    arrays = [leaf.array for leaf in tree.leaves if isinstance(leaf, ArrayLeaf) and not leaf.form]
    for name, form in forms.DECLARED.items():
        shaped = [x for x in arrays if x.shape[-len(form.shape) :] == form.shape]
        if shaped and all(forms.fits(x, form) for x in shaped):
            yield name


def _is_right(probe: Probe, claim: claims.Claim) -> bool:
    matrix = claims.as_matrix(claim, probe)
    if matrix is None or matrix.shape != (probe.outputs.size, probe.inputs.size):
        return False
    eps = max(probe.eps, claim.eps)
    # Tracing f for each guess would take seconds.
    return (
        verdict.compare(probe, reference.measure(probe, trace=False), matrix, eps).verdict
        == "right"
    )


def _spelled(options: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())
