"""Kernels, waits and memory of a batch on an H100, counted in what XLA's GPU compiler emits.

Run with `make gpu-counts`, which needs no GPU. These are counts, not times. The model is that of
`workloads.py`, in float32, on 1,024 records of 2,000 samples, and the means are returned.

A branch counts as its cheapest arm, which is the one that an ordinary record takes, and as one wait
of the host. A loop of unknown length counts as one turn and one wait. The only such loops are those
that write NaN into a failed record, and they take no turn otherwise.
"""

import os
import re
from collections import Counter

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.workloads import Workload, make_problem, ours

RECORDS, SAMPLES = 1024, 2000
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 80 * 2**30,
}
NO_KERNEL = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|add-dependency"
)


def counts(module: str) -> Counter[str]:
    """The kernels and the waits of an optimised module's entry."""
    computations: dict[str, list[str]] = {}
    for line in module.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(", line):
            lines = computations["entry" if header[1] else header[2]] = []
        elif computations:
            lines.append(line)

    def of_computation(name: str) -> Counter[str]:
        return sum(map(of_instruction, computations[name]), Counter())

    def of_instruction(line: str) -> Counter[str]:
        kind = re.search(r"[\])}] ([a-z][\w-]*)\(", line)
        if not kind or NO_KERNEL.fullmatch(kind[1]):
            return Counter()
        named = re.findall(r"(?:body|to_apply|computations?)=(\{.*?\}|%?[\w.-]+)", line)
        if kind[1] not in ("while", "conditional", "call"):
            return Counter(kernels=1)
        called = [of_computation(name) for name in re.findall(r"[\w.-]+", " ".join(named))]
        if turns := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return Counter({key: int(turns[1]) * count for key, count in called[0].items()})
        return min(called, key=lambda own: own["kernels"]) + Counter(waits=kind[1] != "call")

    return of_computation("entry")


def main() -> None:
    """Print one row of a table for each call."""
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } '
        'device_description_str: "H100"'
    )
    topology = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    print("| Call | Kernels a sample | Waits | Temporary memory over data and means |")
    for form, method in (("axis", "auto"), ("own noise", "sequential")):
        for task in ("filter", "smooth", "gradient"):
            work = Workload("", task, (RECORDS, SAMPLES), form, method=method)
            problem = make_problem(work)
            shapes = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, np.float32, sharding=there), problem
            )
            compiled = jax.jit(ours(work, problem)).lower(shapes).compile()
            found = counts(compiled.as_text())
            memory = compiled.memory_analysis().temp_size_in_bytes / (RECORDS * SAMPLES * 12 * 4)
            cells = (
                f"{task}, {form}",
                f"{found['kernels'] / SAMPLES:.1f}",
                found["waits"],
                f"{memory:.1f}",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
