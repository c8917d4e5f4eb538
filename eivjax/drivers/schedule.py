"""The one place that chooses how a call is run. No choice changes a result beyond rounding."""

import itertools
import math
from typing import Literal, NamedTuple

import numpy as np

from eivjax.discrete.passes import Request
from eivjax.numerics.backend import Platform

_SMALL_MODEL = 12  # With more states, arithmetic outweighs the overhead that lanes would share.
# So many groups fill the lanes without chunks.
_MANY_GROUPS = {"host": 64, "cpu": 32, "general cpu": 32, "accelerator": 256}
_NUMBERS = {"host": 2**22, "cpu": 2**19, "general cpu": 2**20}  # in a segment, to suit the cache
_TAPE_NUMBERS = 2**20  # A larger tape would leave the cache.
_SHORTEST_LANES = 12  # On the host, so many samples in turn cost as much as a segment in the lanes.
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

    @property
    def is_sequential(self) -> bool:
        """Whether `sequential/` alone takes every sample."""
        return not self.chunks and self.fallback == "sequential"


class Part(NamedTuple):
    """The samples from `first` to `stop`, and their schedule."""

    first: int
    stop: int
    schedule: Schedule

    @property
    def segments(self) -> int:
        """How many there are."""
        return -(-(self.stop - self.first) // self.schedule.length)

    def keeps_tape(self, states: int, records: int) -> bool:
        """Whether the sequential driver stores its forward pass, instead of running it again.

        It does if the tape is small, or if the gains weigh less than the records' means.
        """
        is_small = (self.stop - self.first) * 5 * states**2 <= _TAPE_NUMBERS
        is_compact = self.segments == 1 or is_small or records >= 16 * states
        return self.schedule.is_sequential and is_compact

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each segment begins and ends. The first is the short one."""
        before_stop = self.schedule.length * np.arange(self.segments, -1, -1)
        edges = np.maximum(self.stop - before_stop, self.first)
        return edges[:-1].astype(np.uint32), edges[1:].astype(np.uint32)


def choose(platform: Platform, request: Request, shape: tuple[int, ...], method: str) -> Schedule:
    """The schedule for `(groups, records in each, samples)`."""
    groups, records, samples = shape
    sizes = request.sizes
    samples -= request.lag
    is_small, in_turn = sizes.n <= _SMALL_MODEL, platform in ("host", "cpu")
    of_gains = 6 * (sizes.n + sizes.m) ** 2
    of_means = 3 * (sizes.n + sizes.stacked)
    if platform == "cpu" and method != "parallel":
        numbers = 4 * sizes.n**2 + records * of_means + sizes.n * sizes.stacked
        # The first segment carries the constants, so only a long record affords longer ones.
        length = _NUMBERS["cpu"] // numbers // (1 if records == 1 < samples // 50_000 else 2)
        length = max(length, math.isqrt(samples), 16, 4 * request.lag)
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
    if in_turn and not request.lag and (samples <= 2 or not is_small and method != "parallel"):
        chunks = 0
    return Schedule(length, chunks, "sequential" if in_turn else "eliminations")


def around_gaps(chosen: Schedule, is_hard: np.ndarray, request: Request, groups: int) -> list[Part]:
    """Parts for the host, where the samples that need an elimination are known beforehand.

    Those, and a few after them, are kept out of the lanes' segments, which would fail as a whole.
    """
    samples, after = len(is_hard) - request.lag, 2 * request.sizes.n + 2
    if not (is_hard.any() and chosen.chunks):
        return [Part(0, samples, chosen)]
    hard, edges = np.flatnonzero(is_hard), [0]
    breaks = np.flatnonzero(np.diff(hard) > after + request.lag + _SHORTEST_LANES)
    for first, last in zip(hard[np.r_[0, breaks + 1]], hard[np.r_[breaks, -1]], strict=True):
        edges += [max(first - request.lag, 0), min(last + 1 + after, samples)]
    parts = []
    for index, (first, stop) in enumerate(itertools.pairwise([*edges, samples])):
        if stop > first:
            length = _even(int(stop - first), chosen.length)
            chunks = _chunks("host", length, 1) if chosen.chunks > 1 else 1
            chunks = int(groups > 1) if index % 2 else chunks
            length += -length % max(chunks, 1)
            parts.append(Part(int(first), int(stop), chosen._replace(length=length, chunks=chunks)))
    return parts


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
    samples = shape[2]
    is_short = shape[2] < _CHUNKED_DERIVATIVES and method == "auto"
    chosen = choose(platform, request, shape, "sequential" if is_short else method)
    if on_trial:
        return chosen._replace(fallback=None, skips_constants=False)
    length = samples - request.lag if samples <= _KEPT_STEPS else chosen.length
    return Schedule(length, 0, "eliminations", keeps=True)
