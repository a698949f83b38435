"""Compile for an H100 without one, and count the kernels that a program would launch.

It needs XLA's CUDA compiler (the `bench-gpu` extra) and JAX_PLATFORMS=cpu.
"""

import functools
import re

import jax
from jax.experimental import topologies

# From NVIDIA's data sheet of the H100 SXM and its table for compute capability 9.0.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352_000_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = f"""
gpu_device_info {{ {" ".join(f"{key}: {value}" for key, value in _DEVICE.items())} }}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 12 minor: 8 }}
"""

# What only names a buffer. Every other instruction counts as a launch.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


@functools.cache
def _sharding():
    machine = topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(machine.devices[0])


def compile_for_h100(function, *args):
    """`function` compiled for arguments of these shapes and dtypes."""
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding()),
        jax.eval_shape(lambda *x: x, *args),
    )
    return jax.jit(function).lower(*shapes).compile()


def launches(compiled, rounds=()):
    """The launches of one call, in which every conditional takes its dearest branch.

    `rounds` says how often a loop runs if XLA does not know, by its depth among such loops.
    """
    blocks = re.findall(r"(?ms)^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text())
    bodies = {"ENTRY" if entry else name: body.splitlines() for entry, name, body in blocks}

    def of_computation(name, rounds):
        return sum(of_instruction(line, rounds) for line in bodies[name] if line.strip())

    def of_instruction(line, rounds):
        def called(*roles):
            found = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{[^}}]*\}}|%[\w.-]+)", line)
            return re.findall(r"%([\w.-]+)", " ".join(found))

        operation = re.search(r" ([a-z][a-z0-9-]*)\(", line)[1]
        if operation == "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
                return int(known[1]) * of_computation(*called("body"), rounds)
            if not rounds:
                raise ValueError("the program has a loop of unknown length; give its rounds")
            parts = called("body", "condition")
            return rounds[0] * sum(of_computation(x, rounds[1:]) for x in parts)
        if operation == "conditional":
            names = called("branch_computations", "true_computation", "false_computation")
            return max(of_computation(name, rounds) for name in names)
        if operation == "call":
            return of_computation(*called("to_apply"), rounds)
        return operation not in _FREE and not operation.endswith("-done")

    return of_computation("ENTRY", tuple(rounds))
