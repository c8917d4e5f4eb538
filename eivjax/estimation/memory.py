"""Refuse a call whose result cannot fit, before any of it is computed."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> float:
    """The bytes of memory behind all devices together; infinite where that cannot be found."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits) * jax.process_count()


def fits_in_memory(needed: int) -> bool:
    """Whether so many bytes fit in the memory."""
    return needed <= capacity()


def require_memory(names: str, needed: int, remedy: str) -> None:
    """Raise if the result for these arguments, of so many bytes, exceeds the memory."""
    if not fits_in_memory(needed):
        raise ValueError(
            f"The result for {names} would take {gigabytes(needed)}, but there are only "
            f"{gigabytes(capacity())} of memory. {remedy}"
        )


def gigabytes(size: float) -> str:
    """A number of bytes, for a message."""
    return f"{size / 1e9:,.1f} GB"
