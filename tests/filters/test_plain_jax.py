"""A user's model may be any callable, and behaves in a filter as it does in plain JAX."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from support import KINDS, assert_close, convert, sweep

import rotjax as rj

Z = np.array([[1.0], [0.8], [1.3], [0.9]])


def still(x, control, dt):
    return x


def run(predict=lambda x: x, motion=still, reading=Z, control=None, method="run", **options):
    model = rj.KalmanFilter(motion, 0.1, {"z": rj.Sensor(predict, 0.1)}, **options)
    return getattr(model, method)(model.init(np.zeros(1), 1.0), control, {"z": reading}, 0.1)


def scalar_filter(gains=1.0, pushes=0.0, growth=1.0, readings=Z, extra=0.0):
    """The means of the textbook filter for z = gain·x and x ← growth·x + push."""
    mean, variance, means = 0.0, 1.0, []
    for z, gain, push, more in np.broadcast(readings[:, 0], gains, pushes, extra):
        mean, variance = growth * mean + push, growth**2 * variance + 0.001 + more
        if not np.isnan(z):
            weight = variance * gain / (gain**2 * variance + 0.01)
            mean, variance = mean + weight * (z - gain * mean), (1 - weight * gain) * variance
        means.append([mean])
    return np.array(means)


@dataclasses.dataclass
class Gain:
    """Callable, mutable and unhashable."""

    value: float

    def __call__(self, x):
        return self.value * x


def reverse_mode_only():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    return double


def equinox_module():
    eqx = pytest.importorskip("equinox")
    mlp = eqx.nn.MLP(1, 1, 1, 0, use_final_bias=False, key=jax.random.key(0))
    return eqx.tree_at(lambda m: m.layers[0].weight, mlp, jnp.full((1, 1), 2.0))


def flax_module():
    nnx = pytest.importorskip("flax.nnx")
    twos = nnx.initializers.constant(2.0)
    return nnx.Linear(1, 1, use_bias=False, kernel_init=twos, param_dtype=float, rngs=nnx.Rngs(0))


DOUBLINGS = {
    "dataclass": lambda: Gain(2.0),
    "integer matrix": lambda: lambda x: np.array([[2]]) @ x,
    "custom_vjp": reverse_mode_only,
    "equinox": equinox_module,
    "flax": flax_module,
}


@pytest.mark.parametrize("kind", DOUBLINGS)
def test_any_callable_is_a_sensor(kind):
    with jax.numpy_dtype_promotion("standard"):
        assert_close(run(DOUBLINGS[kind]()).mean, scalar_filter(2.0))


@pytest.mark.slow
def test_an_ode_solver_is_a_motion():
    diffrax = pytest.importorskip("diffrax")

    def decay(x, control, dt):
        term = diffrax.ODETerm(lambda t, y, _: -y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, dt, dt / 4, x).ys[0]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        track = run(motion=decay)
    np.testing.assert_allclose(track.mean, scalar_filter(growth=np.exp(-0.1)), atol=1e-9)


def test_a_modules_weights_have_gradients():
    eqx, module = pytest.importorskip("equinox"), equinox_module()
    slope = eqx.filter_grad(lambda m: run(m).mean[-1, 0])(module).layers[0].weight
    expected = (scalar_filter(2 + 1e-6) - scalar_filter(2 - 1e-6))[-1] / 2e-6
    np.testing.assert_allclose(slope[0], expected, rtol=1e-6)


def test_a_new_filter_sees_current_weights():
    gain = Gain(2.0)
    run(gain)
    gain.value = 3.0
    assert_close(run(gain).mean, scalar_filter(3.0))


def test_a_new_filter_sees_current_derivative_rules():
    def slope(factor):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def last(control):
            return run(motion=lambda x, u, dt: x + scaled(u), control=control).mean[-1, 0]

        return jax.grad(last)(np.zeros(4))

    assert_close(slope(-3.0), -3 * slope(1.0))


def test_context_keeps_its_dtype():
    flips, places = np.array([True, False, False, True]), np.array([0, 2, 1, 2])
    keys, table = jax.random.split(jax.random.key(0), 4), np.array([1.0, 2.0, 3.0])

    def predict(x, flip, place, key):
        return jnp.where(~flip, x, -x) * jnp.asarray(table)[place] * jax.random.uniform(key)

    gains = np.where(flips, -1, 1) * table[places] * jax.vmap(jax.random.uniform)(keys)
    assert_close(run(predict, reading=(Z, flips, places, keys)).mean, scalar_filter(gains))


def test_effects_happen_once_a_row():
    seen = []

    def motion(x, control, dt):
        jax.debug.callback(lambda value: seen.append(float(value)), control, ordered=True)
        return x

    run(motion=motion, control=np.arange(4.0)).mean.block_until_ready()
    jax.effects_barrier()
    assert seen == [0, 1, 2, 3]


def test_checks_fire():
    def predict(x):
        checkify.check(x[0] < 0.5, "too high")
        return x

    assert "too high" in checkify.checkify(lambda: run(predict).mean)()[0].get()


def test_without_jit_the_model_sees_numbers():
    seen = []

    def motion(x, control, dt):
        if not isinstance(x, jax.core.Tracer):
            seen.append(float(x[0]))
        return x + control if control > 0 else x

    with jax.disable_jit():
        track = run(motion=motion, reading=Z[:2], control=np.array([0.0, 0.5]))
    assert_close(track.mean, scalar_filter(pushes=[0, 0.5], readings=Z[:2]))
    assert seen == pytest.approx([0, float(track.mean[0, 0])])


def test_a_nan_control_is_bridged_and_infinity_is_refused():
    def push(x, control, dt):
        return x + np.array([[1.0, 0.0]]) @ control

    control = np.array([[0.1, 0], [0.1, np.nan], [0.1, 0], [0.1, 0]])
    # The row holds the state, and takes the initial variance in place of the process noise.
    expected = scalar_filter(pushes=[0.1, 0, 0.1, 0.1], extra=[0, 0.999, 0, 0])
    assert_close(run(motion=push, control=control).mean, expected)
    with pytest.raises(ValueError, match="control must not be infinite"):
        run(motion=push, control=np.nan_to_num(control, nan=np.inf))


def test_an_infinite_reading_is_refused_or_under_jit_missing():
    reading = np.where(Z == 0.8, np.inf, Z)
    with pytest.raises(ValueError, match=r"readings\['z'\].*infinite"):
        run(reading=reading)
    expected = scalar_filter(readings=np.where(Z == 0.8, np.nan, Z))
    assert_close(jax.jit(lambda z: run(reading=z).mean)(reading), expected)


@sweep("kind", KINDS, quick=["EulerAngles"])
def test_a_state_of_any_type_works_at_gimbal_lock(kind):
    start = rj.EulerAngles([0.0, np.pi / 2, 0.0], "ZYX")
    start, truth = (
        start if kind == "EulerAngles" else convert(start, kind),
        start.retract([0.02] * 3),
    )
    model = rj.KalmanFilter(still, 0.0, {"z": rj.Sensor(lambda r: r, 0.01)})
    track = model.run(model.init(start, 0.1), None, {"z": truth.broadcast_to((20,))}, 0.1)
    assert type(track.mean) is type(start)
    assert track.mean[-1].angle_to(truth) < 1e-4
    np.testing.assert_allclose(track.covariance[-1], np.eye(3) / (100 + 20e4), atol=1e-9)
