"""State-space realisations of a system whose paths are late by different numbers of samples.

`shifts[i, j]` belongs to the path from input `j` to output `i`. Each input and each output gets a
delay line, and the two lines of a path are together at least as long as its shift. The shortest
such lines solve the dual of an assignment problem. A path that this makes too late is advanced
again: `z^e C (zI - A)^-1 B = C (zI - A)^-1 A^e B` plus the first `e` Markov parameters, and those
pass from one line to the other directly.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment


def output_groups(shifts: np.ndarray) -> list[list[int]]:
    """The outputs whose shifts differ by a constant, and that can therefore share states."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for i, row in enumerate(shifts):
        groups.setdefault(tuple(row - row.min()), []).append(i)
    return list(groups.values())


def state_count(poles: int, shifts: np.ndarray) -> int:
    """The size of the `realisation`."""
    in_lines = shifts[linear_sum_assignment(shifts, maximize=True)].sum()
    return poles * len(output_groups(shifts)) + int(in_lines)


def line_lengths(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the inputs' and the outputs' lines, the latter as short as possible."""
    rows, columns = linear_sum_assignment(shifts, maximize=True)
    of_inputs = np.zeros(shifts.shape[1], int)
    of_outputs = np.zeros(len(shifts), int)
    for _ in range(len(shifts) + 1):  # Bellman and Ford's iteration
        of_inputs[columns] = shifts[rows, columns] - of_outputs[rows]
        of_outputs = np.maximum((shifts - of_inputs).max(1), 0)
    return of_inputs, of_outputs


def realisation(matrix: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`[[A, B], [C, D]]` with the delays among the states, from the same matrix without them."""
    m, r = shifts.shape
    groups = output_groups(shifts)
    n, size = len(matrix) - m, state_count(len(matrix) - m, shifts)
    A, B, C, D = matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]
    of_inputs, of_outputs = line_lengths(shifts)
    advance = of_inputs + of_outputs[:, None] - shifts
    ends = n * len(groups) + np.cumsum([*of_inputs, *of_outputs])
    # Column taps[j][k] holds input j as it was k samples ago, and row slots[i][k] reaches output i
    # in k samples.
    taps = [np.r_[size + j, ends[j] - k : ends[j]] for j, k in enumerate(of_inputs)]
    slots = [np.r_[size + i, ends[r + i] - k : ends[r + i]] for i, k in enumerate(of_outputs)]
    M = np.zeros((size + m, size + r))
    for tap in taps:
        M[tap[1:], tap[:-1]] = 1
    for slot in slots:
        M[slot[:-1], slot[1:]] = 1
    for copy, group in enumerate(groups):
        states, common = slice(copy * n, (copy + 1) * n), advance[group].min(0)
        M[states, states] = A
        for j, tap in enumerate(taps):
            M[states, tap[-1]] = np.linalg.matrix_power(A, common[j]) @ B[:, j]
        for i in group:
            M[slots[i][-1], states] = C[i] @ np.linalg.matrix_power(A, advance[i, 0] - common[0])
    for i, j in np.ndindex(m, r):
        markov, state = D[i, j], B[:, j]
        for lag in range(shifts[i, j], shifts[i, j] + advance[i, j] + 1):
            waited = min(lag, of_inputs[j])
            M[slots[i][lag - waited], taps[j][waited]] += markov
            markov, state = C[i] @ state, A @ state
    return M
