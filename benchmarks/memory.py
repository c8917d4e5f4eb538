"""Time and peak memory of the likelihood and its gradient, from 1e5 to 1e7 samples.

Run with `python -m benchmarks.memory`. Each length runs in a fresh process, and its peak counts
all of it: Python, JAX, compilation and the data.
"""

import multiprocessing
import resource
import sys
import time

import jax

from benchmarks.workloads import Workload, make_problem, ours


def measure(samples: int) -> None:
    """Print a line without gaps and one with; they share one program."""
    jax.config.update("jax_enable_x64", True)
    compiled = None
    for missing in (0, 0.1):
        work = Workload("", "gradient", (samples,), missing=missing)
        problem = jax.device_put(make_problem(work))
        compiled = compiled or jax.jit(ours(work, problem)).lower(problem).compile()
        start = time.perf_counter()
        jax.block_until_ready(compiled(problem))
        seconds, data = time.perf_counter() - start, problem.u.nbytes + problem.y.nbytes
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(
            f"{samples:>10,} samples, {missing:3.0%} gaps: {seconds:7.3f} s, "
            f"data {data / 1e9:.3f} GB, peak {peak / 1e9:.2f} GB",
            flush=True,
        )
        del problem


if __name__ == "__main__":
    for samples in (100_000, 1_000_000, 10_000_000):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(samples,))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
