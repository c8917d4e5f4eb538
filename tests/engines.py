"""Send plain calls to a chosen driver and back end, so that each can be tested on a CPU."""

import contextlib
import math
from unittest import mock

import pytest

from eivjax.drivers import plain, schedule
from eivjax.drivers.schedule import Schedule

SCHEDULES = {
    "lanes": lambda length: Schedule(length, 1, "sequential"),
    "chunks": lambda length: Schedule(-(-length // 4) * 4, 4, "sequential"),
    "sequential": lambda length: Schedule(length, 0, "sequential"),
    "eliminations": lambda length: Schedule(length, 0, "eliminations"),
}
IN_NUMPY = ("default", *SCHEDULES)
COMPILED = ("compiled for a CPU", pytest.param("compiled for a GPU", marks=pytest.mark.slow))
ALL = (*IN_NUMPY, *COMPILED)


@contextlib.contextmanager
def running(driver, segments=3):
    """The drivers in NumPy cut every record into so many segments."""

    def choose(_, request, shape, __):
        return SCHEDULES[driver](-(-(shape[2] - request.lag) // segments))

    with contextlib.ExitStack() as stack:
        seconds = 0 if driver.startswith("compiled") else math.inf
        stack.enter_context(mock.patch.object(plain, "COMPILATION_SECONDS", seconds))
        if driver in SCHEDULES:
            stack.enter_context(mock.patch.object(schedule, "choose", choose))
        if driver.endswith("GPU"):
            stack.enter_context(mock.patch.object(plain, "default_platform", lambda: "gpu"))
        yield
