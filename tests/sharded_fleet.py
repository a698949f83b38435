"""Filters a sharded batch, and checks it against one device. Run by test_devices.py.

With `address index` it is one of two processes, each with one device; otherwise it has four.
"""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import rotjax as rj

COLLECTIVE = re.compile(r" (all-\w+|collective-\w+|reduce-scatter)(-start)?\(")


def track(gyro, sun):
    mekf = rj.AttitudeFilter(rj.Gyro(1e-2, 1e-3), {"sun": rj.VectorSensor(0.05)})
    return mekf.run(mekf.init(rj.identity(), 0.1, 0.01), gyro, {"sun": (sun, [1, 0, 0])}, 0.1)


def check(axis_type, wrap, data, expected):
    mesh = jax.make_mesh((jax.device_count(),), ("fleet",), (axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("fleet"))
    sharded = [jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in data]
    program = jax.jit(wrap(track, sharding)).lower(*sharded).compile()
    assert not COLLECTIVE.search(program.as_text()), "the devices communicate"
    attitude = program(*sharded).attitude.params
    for shard in attitude.addressable_shards:
        assert len(shard.data) == len(expected) // jax.device_count()
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-5)


def manually(function, sharding):
    return jax.shard_map(
        function,
        mesh=sharding.mesh,
        in_specs=sharding.spec,
        out_specs=sharding.spec,
        check_vma=False,
    )


def main(address=None, index=None):
    jax.config.update("jax_num_cpu_devices", 1 if address else 4)
    if address:
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    gyro, noise = np.random.default_rng(0).normal(0, 0.05, (2, 8, 30, 3)).astype(np.float32)
    data = gyro, noise + np.float32([1, 0, 0])
    expected = np.asarray(track(*data).attitude.params)
    check(AxisType.Auto, lambda f, _: f, data, expected)
    if not address:
        check(AxisType.Explicit, lambda f, _: f, data, expected)
        check(AxisType.Auto, manually, data, expected)
    print("sharded as on one device")


if __name__ == "__main__":
    main(*sys.argv[1:])
