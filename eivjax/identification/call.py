"""`identify`: from the logs, through the search and the exact fit, to the result."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from eivjax.identification import checks
from eivjax.identification.conclusion import conclude
from eivjax.identification.limits import read_limits
from eivjax.identification.logs import read_logs, read_patterns, without_outliers
from eivjax.identification.report import build_result
from eivjax.identification.result import Identification
from eivjax.identification.search import search_structures
from eivjax.learning.parameters.pattern import Block

_QUIET_SECONDS = 2.0


def identify(
    u: ArrayLike,
    y: ArrayLike,
    order: int | None = None,
    *,
    input: Block = "diagonal",
    output: Block = "diagonal",
    delay: ArrayLike | None = None,
    coloured: int | Sequence[int] | None = None,
    offsets: bool = True,
    trend: bool | None = None,
    cycles: Sequence[float] | None = None,
    max_order: int = 10,
    robust: bool = False,
    progress: bool | None = None,
) -> Identification:
    """Find a system and the noise on both of its signals from their logs alone.

    The true input is modelled as an autoregression, which makes `(u, y)` one Gaussian process. The
    estimate maximises its likelihood, so it is consistent although the input is noisy. It
    needs no starting guess and does not depend on the units. It reads the data to choose the
    model's size, so it does not run under `jit`. What the logs cannot tell gives a `DataWarning`
    and `identifiable=False`, or an error if nothing can be fitted. Ctrl-C returns the best model
    so far, with `converged=False`.

    Args:
        u: The measured input as in `fit_noise`: one evenly sampled record or a list of them, with
            NaN in the gaps. It must not depend on the output's noise.
        y: The measured output, likewise.
        order: The number of states, those of the delays included. None chooses it. If the records
            support fewer, the rest are left idle, with a warning.
        input: What to learn of the input's white noise, as in `fit_noise`; 0 makes it exact.
        output: The same for the output's.
        delay: The first lag at which the input acts, one for each input, or one for each path as
            `(outputs, inputs)`. 0 is feedthrough. None chooses, up to an eighth of the record.
        coloured: The order of the output's coloured noise, or one for each output. 0 is none,
            and None chooses it.
        offsets: Whether an output may read a constant that the input's mean does not explain.
        trend: Whether the sensors may drift along a ramp. True fits one to every output, and to
            each input that needs it. None fits one only where it is clear.
        cycles: The periods, in samples, of cycles on the sensors. They are fitted as a ramp is
            with `trend=True`. None looks for clear cycles, and `[]` allows none.
        max_order: The most poles to try, beside those of the delays.
        robust: Whether to find outliers in the noisy channels, and treat them as gaps.
        progress: Whether to show a progress bar; by default, once the call proves long.

    Returns:
        An `Identification`. Its `system` and `noise` go into `smooth` with the raw logs.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> import eivjax as eiv
        >>> rng = np.random.default_rng(0)
        >>> true_u = lfilter([1], [1, -0.7], rng.normal(size=2000))
        >>> true_y = lfilter([0, 2, 1], [1, -1.5, 0.7], true_u)
        >>> u, y = (signal + rng.normal(size=2000) for signal in (true_u, true_y))
        >>> fit = eiv.identify(u, y, progress=False)
        >>> print(fit.order, fit.delay, abs(fit.poles.value).round(1))
        2 (1,) [0.8 0.8]

    Reference:
        Söderström, Errors-in-variables methods in system identification, 2007.
    """
    logs = read_logs(u, y)
    if (
        isinstance(input, str)
        and input in ("scalar", "diagonal", "full")
        and checks.is_predictable(logs)
    ):
        input = 0  # with its variance free, the likelihood would have no maximum
    patterns, noise_names = read_patterns(input, output, logs)
    if robust:
        logs = without_outliers(logs, ~np.concatenate([each.exact for each in patterns]))
        patterns, noise_names = read_patterns(input, output, logs)
    limits = read_limits(logs, order, max_order, delay, coloured, trend, cycles)
    quiet = _QUIET_SECONDS * (progress is None)
    bar = tqdm(desc="Identifying", unit=" steps", delay=quiet, disable=progress is False)
    with bar, np.errstate(all="ignore"):

        def report(doing: str) -> None:
            bar.set_postfix_str(doing, refresh=False)
            bar.update()

        search = search_structures(logs.z, patterns, limits, report)
        return build_result(conclude(search, logs, offsets, report), search, logs, noise_names)
