"""The one place that chooses how a call is run. No choice changes a result beyond rounding."""

import math
from typing import Literal, NamedTuple

import numpy as np

from eivjax.discrete.passes import Request
from eivjax.numerics.backend import Platform

_SMALL_MODEL = 12  # With more states, arithmetic outweighs the overhead that lanes would share.
_MANY_GROUPS = {
    "host": 64,
    "cpu": 32,
    "general cpu": 32,
    "accelerator": 256,
}  # These fill the lanes without chunks.
_NUMBERS = {"host": 2**22, "cpu": 2**19, "general cpu": 2**20}  # in a segment, to suit the cache
_CHUNKED_DERIVATIVES, _KEPT_STEPS = 4096, 10_000


class Schedule(NamedTuple):
    """How to go through the samples.

    Attributes:
        length: The samples of a segment. Only one segment's steps are in memory at a time.
        chunks: The chunks of a segment in `lanes/`; zero if that driver is not tried.
        fallback: The driver for the groups in which it does not hold. Without one they fail.
        keeps: Whether `eliminations.smooth` keeps its forward steps.
        skips_constants: Whether the lanes have a second form, without the regressors.
    """

    length: int
    chunks: int
    fallback: Literal["sequential", "eliminations"] | None
    keeps: bool = False
    skips_constants: bool = True


def choose(platform: Platform, request: Request, shape: tuple[int, ...], method: str) -> Schedule:
    """The schedule for `(groups, records in each, samples)`."""
    (groups, records, samples), sizes = shape, request.sizes
    samples -= request.lag
    is_small, in_turn = sizes.n <= _SMALL_MODEL, platform in ("host", "cpu")
    of_gains, of_means = 6 * (sizes.n + sizes.m) ** 2, 3 * (sizes.n + sizes.stacked)
    if platform == "cpu" and method != "parallel" and not request.lag:
        numbers = 4 * sizes.n**2 + records * of_means + sizes.n * sizes.stacked
        length = max(_NUMBERS["cpu"] // 4 // numbers, math.isqrt(samples), 16)
        return Schedule(_even(samples, length), 0, "sequential")

    if platform == "accelerator":
        # Few segments, since the host waits for the device at each. Gains must not fill the memory.
        share = max(4, 2 * of_gains // (records * sizes.stacked) if is_small else 4)
        length = max(samples // min(share, 16), 64)
        length = length if is_small or records > 1 else min(length, 2 * math.isqrt(samples))
    else:
        numbers = groups * (of_gains + records * of_means)
        length = max(_NUMBERS[platform] // numbers, math.isqrt(samples), 16, 4 * request.lag)
    length, chunks = _even(samples, length), 1
    if method == "parallel" or method == "auto" and is_small and groups < _MANY_GROUPS[platform]:
        chunks = _chunks(platform, length, groups * records)
        length = -(-length // chunks) * chunks
    if samples <= 2 and in_turn and not request.lag:
        chunks = 0
    return Schedule(length, chunks, "sequential" if in_turn else "eliminations")


def around_gaps(chosen: Schedule, lacks_input: np.ndarray) -> Schedule:
    """Shorter segments on the host, where one with a missing input must go sample by sample.

    A segment in the lanes costs about as much as ten samples taken in turn.
    """
    gaps = np.count_nonzero(lacks_input[1:] > lacks_input[:-1]) + lacks_input[0]
    best = math.isqrt(10 * len(lacks_input) // max(gaps, 1))
    if not (gaps and chosen.chunks > 1 and 32 <= best < chosen.length):
        return chosen
    chunks = _chunks("host", best, 1)
    return chosen._replace(length=best // chunks * chunks, chunks=chunks)


def _even(samples: int, length: int) -> int:
    """The length of equal segments that are no longer than this."""
    return -(-samples // -(-samples // length))


def _chunks(platform: Platform, length: int, records: int) -> int:
    """Composing the chunks costs far more than a step, which matters less on an accelerator."""
    if length < 32:
        return 1
    if platform == "accelerator":
        return 1 << min((length // 8).bit_length() - 1, 12)
    return 1 << (math.isqrt(length * (4 if records < 16 else 1))).bit_length() - 1


def for_derivatives(
    platform: Platform, request: Request, shape: tuple[int, ...], method: str, on_trial: bool
) -> Schedule:
    """The schedule of the lanes alone, or else of the eliminations alone.

    Each branch and each nested loop multiplies the time to trace and compile a derivative. So
    these have few of them: short records take no chunks, and the eliminations one segment.
    """
    samples, is_short = shape[2], shape[2] < _CHUNKED_DERIVATIVES and method == "auto"
    chosen = choose(platform, request, shape, "sequential" if is_short else method)
    if on_trial:
        return chosen._replace(fallback=None, skips_constants=False)
    length = samples - request.lag if samples <= _KEPT_STEPS else chosen.length
    return Schedule(length, 0, "eliminations", keeps=True)
