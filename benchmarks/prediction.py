"""The time and the memory of `predict`, beside those of `filter`.

Run with `python -m benchmarks.prediction`. The model has 4 states, 2 inputs and 2 outputs, and an
unknown start. A plain call changes from NumPy to a compiled program once that pays, which would
blur the ratios. So all these calls are held in NumPy, whose memory `tracemalloc` can follow too.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import eivjax as eiv
from eivjax.drivers import plain

LENGTHS, HORIZONS, ROUNDS = (2_000, 20_000), (1, 10, 1_000, None), 2
NOISES = {
    "white": eiv.Noise(0.1, 0.2),
    "with terms": eiv.Noise(
        0.1, 0.2, output_terms=[eiv.Offset()], true_input=[eiv.Coloured([0.8], 1.0)]
    ),
}


def cost(call: Callable[[], object]) -> np.ndarray:
    """The least CPU time in milliseconds, and the peak memory in megabytes."""
    times = []
    for _ in range(ROUNDS):
        started = time.process_time()
        jax.block_until_ready(call())
        times.append(time.process_time() - started)
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return np.array([1e3 * min(times), peak / 1e6])


def main() -> None:
    """Print the filter's figures, and those of each horizon as multiples of them."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(4, 4))
    A *= 0.9 / abs(np.linalg.eigvals(A)).max()
    system = eiv.StateSpace(A, rng.normal(size=(4, 2)), rng.normal(size=(2, 4)))
    for name, noise in NOISES.items():
        for length in LENGTHS:
            arguments = system, noise, *rng.normal(size=(2, length, 2))
            unit = cost(partial(eiv.filter, *arguments))
            print(f"{name}, {length:,} samples: filter {unit[0]:.0f} ms and {unit[1]:.1f} MB")
            for horizon in HORIZONS:
                slower, larger = cost(partial(eiv.predict, *arguments, horizon)) / unit
                print(f"  horizon {horizon}: time × {slower:.1f}, memory × {larger:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plain.COMPILATION_SECONDS = np.inf
    main()
