"""Time every workload in eivjax and in its peers, once their answers are known to agree."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.peers import peers
from benchmarks.workloads import Problem, Workload, make_problem, ours

_ROUNDS, _SECONDS = 3, 0.3


class Contender:
    """A function and its argument, called once from cold."""

    def __init__(self, function: Callable[[Any], Any], argument: Any, compiled: bool = True):
        jax.clear_caches()
        self.argument = jax.block_until_ready(jax.device_put(argument)) if compiled else argument
        start = time.perf_counter()
        self.function = jax.jit(function).lower(self.argument).compile() if compiled else function
        self.answer = self._call()[1]
        self.first_call = time.perf_counter() - start
        self.times: list[float] = []

    def _call(self) -> tuple[float, Any]:
        start = time.perf_counter()
        answer = jax.block_until_ready(self.function(self.argument))
        return time.perf_counter() - start, answer

    def take_turn(self) -> None:
        """Call it warm for a while."""
        start = time.perf_counter()
        while time.perf_counter() - start < _SECONDS:
            self.times.append(self._call()[0])


def measure(work: Workload) -> dict[str, Any]:
    """Median nanoseconds per sample, and seconds for the first call."""
    problem = make_problem(work)
    single = Problem(*(field.astype(np.float32) for field in problem))
    field = {"eivjax": Contender(ours(work, problem), problem)}
    field["float32"] = Contender(ours(work, problem), single)
    for name, function in peers(work, problem).items():
        field[name] = Contender(function, problem, compiled=not name.startswith("statsmodels"))
    for name, contender in field.items():
        _require_agreement(work, name, contender.answer, field["eivjax"].answer)

    # Turns alternate, so that a drift in the machine's speed meets all alike.
    first_calls = {name: round(contender.first_call, 2) for name, contender in field.items()}
    for contender in field.values():
        contender.take_turn()
    fastest = min(min(field[name].times) for name in field.keys() - {"eivjax", "float32"})
    for _ in range(_ROUNDS - 1):
        for contender in field.values():
            if min(contender.times) < 2 * fastest:
                contender.take_turn()
    samples = np.prod(work.shape)
    times = {name: round(1e9 * float(np.median(c.times) / samples), 1) for name, c in field.items()}
    return {"nanoseconds": times, "first_call": first_calls}


def _require_agreement(work: Workload, name: str, found: Any, expected: Any) -> None:
    if work.form == "equation":  # Its state is another, and its unknown start takes time to fade.
        found, expected = ([signal[500:] for signal in answer[1:]] for answer in (found, expected))
    for one, other in zip(found, expected, strict=True):
        error = np.max(np.abs(np.asarray(one) - np.asarray(other))) / np.max(np.abs(other))
        if not error < (1e-3 if name == "float32" else 1e-6):
            raise AssertionError(f"{work.name}: {name} differs from eivjax by {error:.1e}")
