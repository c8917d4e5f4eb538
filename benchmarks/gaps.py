"""What gaps cost: the long record of `workloads.py` with parts left out, in one compiled program.

Run with `python -m benchmarks.gaps`, or with the rest by `make benchmark`.
"""

import jax
import numpy as np

from benchmarks.speed import Contender
from benchmarks.workloads import LONG, Problem, Workload, make_problem, ours

TASKS = {"Filter": "filter", "Smoother": "smooth", "Gradient": "gradient"}


def records(p: Problem) -> dict[str, Problem]:
    """The complete record comes first. Single values go missing, each on its own."""
    rng = np.random.default_rng(1)

    def without(signal: np.ndarray, share: float) -> np.ndarray:
        return np.where(rng.random(signal.shape) < share, np.nan, signal)

    tenth = np.where(np.arange(len(p.y))[:, None] % 10, np.nan, p.y)
    return {
        "Complete": p,
        "Outputs at every tenth sample": p._replace(y=tenth),
        "0.1% of outputs missing": p._replace(y=without(p.y, 0.001)),
        "1% of inputs missing": p._replace(u=without(p.u, 0.01)),
        "10% of outputs missing": p._replace(y=without(p.y, 0.1)),
    }


def measure() -> dict[str, dict[str, float]]:
    """Median nanoseconds per sample, for each record and task."""
    problem = make_problem(Workload("", "smooth", LONG))
    problems = jax.device_put(list(records(problem).values()))
    table: dict[str, dict[str, float]] = {name: {} for name in records(problem)}
    for title, task in TASKS.items():
        contender = Contender(ours(Workload("", task, LONG), problem), problem)
        times: list[list[float]] = [[] for _ in problems]
        for _ in range(3):
            for contender.argument, contender.times in zip(problems, times, strict=True):
                contender.take_turn()
        for row, own in zip(table.values(), times, strict=True):
            row[title] = round(1e9 * float(np.median(own)) / LONG[0], 1)
    return table


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for row in measure().items():
        print(*row)
