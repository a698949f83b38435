"""The rewrite is an optimisation and nothing else: random programs give what plain JAX gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import sweep

from rotjax._compiler import chunks, unroll
from rotjax._compiler.scalar_graph import exactly

SHAPE = (2, 2)
CONSTANTS = [np.eye(2), np.zeros(SHAPE), np.ones(SHAPE), np.array([[0, -2.5], [0.5, 1]])]


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda primals, tangents: (jnp.round(primals[0]), 3 * tangents[0]))


def spread(x):
    return jnp.broadcast_to(x, SHAPE)


# Each takes two floats, an integer and a boolean, all of SHAPE.
OPERATIONS = [
    lambda x, y, n, b: x + y,
    lambda x, y, n, b: x - y,
    lambda x, y, n, b: x * y,
    lambda x, y, n, b: x / y,
    lambda x, y, n, b: x @ y,
    lambda x, y, n, b: n @ x,
    lambda x, y, n, b: x + b,
    lambda x, y, n, b: x**n,
    lambda x, y, n, b: x**0 + y**-2,
    lambda x, y, n, b: jnp.sin(x) * jnp.tanh(y),
    lambda x, y, n, b: jnp.sqrt(x) + jnp.log(y),
    lambda x, y, n, b: jnp.arctan2(x, y + 0.1),
    lambda x, y, n, b: jnp.maximum(x, y) - jnp.abs(y),
    lambda x, y, n, b: jnp.where(b, x, y),
    lambda x, y, n, b: jnp.where(~b, 0, x) * y,
    lambda x, y, n, b: jnp.nan_to_num(x, posinf=2, neginf=-2),
    lambda x, y, n, b: jnp.sign(x) * jnp.floor(y + 0.1),
    lambda x, y, n, b: lax.stop_gradient(x) * y,
    lambda x, y, n, b: straight_through(x) * y,
    lambda x, y, n, b: jax.nn.relu(x) + jax.nn.softplus(y),
    lambda x, y, n, b: spread(x.sum(0)) * y.prod(1, keepdims=True),
    lambda x, y, n, b: spread(x.max(1)),
    lambda x, y, n, b: jnp.cumsum(x, 1)[::-1].T,
    lambda x, y, n, b: jnp.concatenate([x, y])[1:3],
    lambda x, y, n, b: jnp.pad(x, 1)[1:3, :2],
    lambda x, y, n, b: x[n[0] % 2].at[0, 1].add(y[1, 1]),
    lambda x, y, n, b: x.astype(jnp.float16).astype(x.dtype),
    lambda x, y, n, b: lax.cond(b[0, 0], lambda: x * y, lambda: x.T),
    lambda x, y, n, b: lax.fori_loop(0, 2, lambda _, z: jnp.cos(z), x),
    lambda x, y, n, b: n * n - 3,
    lambda x, y, n, b: n // (n.T | 1) + n % -3,
    lambda x, y, n, b: lax.div(n, n.T | 1),
    lambda x, y, n, b: (n & 6) ^ ~n,
    lambda x, y, n, b: (50 * n).astype(jnp.int8).astype(n.dtype) // 40,
    lambda x, y, n, b: (3.3 * x).astype(n.dtype) % 4,
    lambda x, y, n, b: (
        jnp.dot(*[(40 * n).astype(jnp.int8)] * 2, preferred_element_type=n.dtype) % 5
    ),
    lambda x, y, n, b: spread(b.sum(0, dtype=n.dtype)) + b,
    lambda x, y, n, b: x < y + 0.1,
    lambda x, y, n, b: x != x,
    lambda x, y, n, b: (n > 0) & ~b | b.T,
    lambda x, y, n, b: b @ b.T,
    lambda x, y, n, b: b + b * spread(b.any(1)),
    lambda x, y, n, b: x.astype(bool),
]


def random_program(seed, x, y, n, b):
    """Every value that 30 random operations make of the arguments and of some constants."""
    rng, made = np.random.default_rng(seed), []
    pools = {
        kind: [*given, *(jnp.asarray(c.astype(given[0].dtype)) for c in CONSTANTS)]
        for kind, given in {"f": [x, y, x, y], "i": [n, n], "b": [b, b]}.items()
    }
    for index in rng.permutation(len(OPERATIONS))[:30]:
        operands = [pools[kind][rng.integers(len(pools[kind]))] for kind in "ffib"]
        made.append(OPERATIONS[index](*operands))
        pools[made[-1].dtype.kind].append(made[-1])
    return made


def arguments(seed, dtype):
    """Rows of arguments. The later ones hold NaN and infinity."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, 6, *SHAPE)).astype(dtype)
    x[3, 0, 1], y[4, 1, 1], x[5, 1, 0] = np.nan, np.inf, -np.inf
    return x, y, rng.integers(-3, 4, x.shape, np.int32), rng.random(x.shape) < 0.5


def assert_same(ours, plain):
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        tolerance = 1e-3 if x.dtype == np.float32 else 1e-9
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance, strict=True)


@pytest.fixture(autouse=True)
def lenient_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


@sweep("seed", range(12), quick=[0, 1])
def test_values_and_dtypes(seed):
    program = functools.partial(exactly, random_program, seed)
    args = arguments(seed, [np.float64, np.float32][seed % 2])
    plain = jax.jit(lambda args: lax.map(lambda row: program(*row), args))(args)
    assert_same(chunks.map_rows(program, (6,), *args), plain)
    assert_same(jax.jit(lambda *args: chunks.map_rows(program, (6,), *args))(*args), plain)


@sweep("seed", range(20, 26), quick=[20])
def test_a_loop_of_one_row(seed):
    def step(count, row):
        return count + 1, exactly(random_program, seed, *row)

    row = [leaf[:1] for leaf in arguments(seed, [np.float64, np.float32][seed % 2])]
    ours, plain = (jax.jit(functools.partial(x, step, 0.0))(row) for x in (unroll.scan, lax.scan))
    assert ours[0] == 1
    assert_same(ours[1], plain[1])


def test_a_long_loop():
    def step(total, row):
        turned = jnp.sin(total) * row
        return jnp.where(turned > 0, turned, turned**2) + row[::-1], turned

    rows = np.random.default_rng(0).uniform(-0.5, 0.5, (17_000, 3))
    ours, plain = (x(step, np.ones(3), rows) for x in (unroll.scan, lax.scan))
    assert_same(ours, plain)


def test_a_mask_drops_a_nan_only_where_plain_jax_does():
    def products(x, b):
        return x * b, x * b[:1], x * b[0, 0], b @ x, x @ b

    args = np.full((1, *SHAPE), np.nan), np.eye(2, dtype=bool)[None, ::-1]
    ours = chunks.map_rows(functools.partial(exactly, products), (1,), *args)
    assert_same([x[0] for x in ours], jax.jit(products)(*(x[0] for x in args)))


@sweep("seed", range(5), quick=[0])
def test_derivatives(seed):
    program = functools.partial(exactly, random_program, 100 + seed)

    def derivatives(function, x, y, n, b):
        def floats(x, y):
            return [z for z in function(x, y, n, b) if z.dtype == x.dtype]

        return jax.jvp(floats, (x, y), (y, x))[1]

    args = [leaf[0] for leaf in arguments(seed, np.float64)]
    ours, plain = (
        np.array(jax.jit(derivatives, static_argnums=0)(function, *args))
        for function in (functools.partial(unroll.call, program), program)
    )
    # Whether a tangent is a zero or absent is JAX's choice, and shows beside a value's NaN.
    finite = np.isfinite(plain)
    assert finite.mean() > 0.5
    assert_same(ours[finite], plain[finite])
