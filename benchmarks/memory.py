"""Time and peak memory of the likelihood and its gradient, from 1e5 to 1e7 samples.

Run with `python -m benchmarks.memory`. Each length runs in a fresh process, and its peak counts
all of it: Python, JAX, compilation and the data.
"""

import itertools
import multiprocessing
import resource
import sys
import time

import jax

import eivjax as eiv
from benchmarks.workloads import Problem, Workload, make_problem, ours, with_gradient


def drifting(p: Problem) -> jax.Array:
    """The likelihood with a drift in the first input and a colour in the first output."""
    drift, colour = eiv.Drift(1e-3, channels=[0]), eiv.Coloured([0.8], 0.1, channels=[0])
    noise = eiv.Noise(p.Vu, p.Vy, input_terms=[drift], output_terms=[colour])
    return eiv.log_likelihood(eiv.StateSpace(*p[:4]), noise, p.u, p.y)


def measure(samples: int, has_terms: bool) -> None:
    """Print a line without gaps and one with; they share one program."""
    jax.config.update("jax_enable_x64", True)
    compiled = None
    for missing in (0, 0.1):
        work = Workload("", "gradient", (samples,), missing=missing)
        problem = jax.device_put(make_problem(work))
        function = with_gradient(drifting) if has_terms else ours(work, problem)
        compiled = compiled or jax.jit(function).lower(problem).compile()
        start = time.perf_counter()
        jax.block_until_ready(compiled(problem))
        seconds, data = time.perf_counter() - start, problem.u.nbytes + problem.y.nbytes
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(
            f"{samples:>10,} samples, {missing:3.0%} gaps, terms {has_terms}: {seconds:7.3f} s, "
            f"data {data / 1e9:.3f} GB, peak {peak / 1e9:.2f} GB",
            flush=True,
        )
        del problem


if __name__ == "__main__":
    for case in itertools.product((100_000, 1_000_000, 10_000_000), (False, True)):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=case)
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
