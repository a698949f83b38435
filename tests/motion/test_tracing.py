"""Every motion function under vmap and reverse mode, in float32. Traced only, so it is quick."""

import jax
import jax.numpy as jnp
import pytest

import rotjax as rj

KEY, TIMES = jax.random.key(0), [0.0, 1.0, 2.0, 3.0]
INERTIA = [[1, 0, 0], [0, 2, 0], [0, 0, 3]]
CALLS = {
    "angular_acceleration": lambda r, v: rj.angular_acceleration(v, INERTIA),
    "angular_velocity": lambda r, v: rj.angular_velocity(lambda t: rj.Quaternion(r.params + t), v),
    "charts": lambda r, v: rj.from_chart(*rj.to_chart(r)),
    "earth_frame": lambda r, v: rj.earth_frame(v),
    "earth_rate": lambda r, v: rj.earth_rate(v, "ENU"),
    "geodetic": lambda r, v: rj.geodetic_to_ecef(*rj.ecef_to_geodetic(v)),
    "gimbal_lock_distance": lambda r, v: rj.gimbal_lock_distance(r, "ZYX"),
    "gyrocompass": lambda r, v: rj.gyrocompass(v, [0, 0, 1], "ENU"),
    "inertial_motion": lambda r, v: rj.inertial_motion(v, [1, 0, 0]),
    "integrate_gyro": lambda r, v: rj.integrate_gyro(r, v[0], 0.1, coning=True),
    "integrate_rigid_body": lambda r, v: rj.integrate_rigid_body(r, v, INERTIA, TIMES),
    "local_frame": lambda r, v: rj.local_frame(v, 0.5),
    "mean_rates": lambda r, v: rj.mean_rates(r, 0.1),
    "motion_from_points": lambda r, v: rj.motion_from_points(v, v[0], v).twist,
    "orbit_frame": lambda r, v: rj.orbit_frame(v, [1, 0, 0]),
    "rate_from_stars": lambda r, v: rj.rate_from_stars(v, v[0]).omega,
    "remove_sign_flips": lambda r, v: rj.remove_sign_flips(r),
    "resample": lambda r, v: rj.resample(r, TIMES, v[0, 0], "spline"),
    "second_euler_solution": lambda r, v: rj.second_euler_solution(r, "ZXZ"),
    "simulate_attitude_sensor": lambda r, v: rj.simulate_attitude_sensor(KEY, r, v, r[0]),
    "simulate_gyro": lambda r, v: rj.simulate_gyro(KEY, v, 0.1, v[0, 0, 0], 0.1, v[:, 0]),
    "simulate_horizon_sensor": lambda r, v: rj.simulate_horizon_sensor(KEY, r, r[0], 0.1),
    "simulate_imu": lambda r, v: rj.simulate_imu(KEY, r, v[0], 0.1, 0.1),
    "simulate_vector_sensor": lambda r, v: rj.simulate_vector_sensor(KEY, r, v[0], 0.1),
    "transport_rate": lambda r, v: rj.transport_rate(v[0, :, 0], 0, v),
}


def primitives(jaxpr):
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation.primitive.name
        for inner in equation.params.values():
            yield from primitives(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize("name", CALLS)
def test_float32_stays_float32_without_matrix_products(name):
    def value_and_pullback(wxyz, vectors):
        value, pull = jax.vjp(CALLS[name], rj.Quaternion(wxyz), vectors)
        return value, pull(value)

    arguments = (jax.ShapeDtypeStruct((5, 2, 4, size), jnp.float32) for size in (4, 3))
    traced = jax.make_jaxpr(jax.vmap(value_and_pullback))(*arguments)
    assert {aval.dtype.name for aval in traced.out_avals} == {"float32"}
    assert "dot_general" not in primitives(traced)
