"""Verify the identity ∂(C v)/∂θ = (C v)^× S(θ), then catch three wrong derivations of it.

python examples/check_jacobian.py
"""

import numpy as np

import rotjax as rj

V = np.array([2.0, -1.0, 3.0])


def seen_from_body(r):
    """C·v, in plain NumPy: the checker does not need code that JAX can trace."""
    return np.asarray(r.as_dcm()) @ V


def cross(r):
    return np.asarray(rj.hat(seen_from_body(r)))


def identity(r):
    return cross(r) @ r.rate_matrix()


def main():
    rj.configure()
    angles = rj.EulerAngles([0.9, -0.5, 0.4], "ZYX")
    kinds = (rj.Quaternion, rj.RotationMatrix, rj.RotationVector, rj.Gibbs, rj.MRP)
    for r in (angles, *map(angles.to, kinds)):
        report = rj.check_jacobian(seen_from_body, identity, r, wrt="params")
        print(f"{type(r).__name__:15} ok={report.ok}  largest error {report.max_error:.0e}")

    derivations = {
        "taking Euler rates for the angular velocity": cross,
        "swapping the factors of the cross product": lambda r: -identity(r),
        "using the world frame's rate matrix": lambda r: cross(r) @ r.rate_matrix("world"),
    }
    for name, claimed in derivations.items():
        print(
            f"\nAfter {name}:\n{rj.check_jacobian(seen_from_body, claimed, angles, wrt='params')}"
        )


if __name__ == "__main__":
    main()
