"""A progress bar for plain calls. It lives on the host, so traced fits have none."""

import time
from typing import Self

from tqdm import tqdm

_QUIET_SECONDS = 3.0


class ProgressBar:
    """Appears at once if `wanted` is true, never if false, and if None once a fit proves long."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted, self._steps = wanted, 0
        self._first_call: float | None = None  # it comes after compilation, which does not count
        self._bar: tqdm | None = None

    def __call__(self, loss: float) -> None:
        """Count one step, which has reached this loss."""
        self._steps += 1
        self._first_call = self._first_call or time.monotonic()
        is_long = time.monotonic() - self._first_call > _QUIET_SECONDS
        if self._bar is None and (is_long if self._wanted is None else self._wanted):
            self._bar = tqdm(desc="Fitting", unit=" steps", miniters=0)
        if self._bar is not None:
            self._bar.set_postfix_str(f"objective {-loss:.8g}", refresh=False)
            self._bar.update(self._steps - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
