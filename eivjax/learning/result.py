"""What a fit returns."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Literal, Self, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from eivjax.learning.arrays import Array
from eivjax.learning.bands import FittedModel
from eivjax.learning.parameters.tree import PyTree
from eivjax.learning.report import summary
from eivjax.learning.report.verdict import Flat, Status, Verdict
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.results import Estimate, FilterState
from eivjax.model.struct import Struct
from eivjax.model.systems import System
from eivjax.model.warning import warn
from eivjax.numerics.backend import xp
from eivjax.numerics.compilation import is_traced
from eivjax.prediction import Prediction, predict
from eivjax.prediction.verbs import planned_readings
from eivjax.sensors.arrays import running_for

Start: TypeAlias = Gaussian | FilterState | Literal["fitted"] | None


class Fit(Struct):
    """A learned model, and how far to trust it. Under `jax.vmap` every array has one row a record.

    Attributes:
        noise: The noise, as full matrices.
        stderr: Standard errors from the observed information, shaped like `noise` after
            `fit_noise` and like `params` after `fit`. They are 0 for a fixed entry, NaN for one
            at zero, and infinite for an entry that the data do not determine.
        log_likelihood: Its value at the estimate, summed over the records.
        converged: Whether the measured curvature shows a maximum within a tenth of a standard
            error. `reason` says why not.
        identifiable: Whether the data can separate the free entries.
        params: From `fit`, the learned parameters; otherwise None.
        system: From `fit`, the system that they give; otherwise None.
        initial: From `fit`, the prior that they give, if any.
        history: The objective after each of the `steps` iterations, then NaN. It is the
            log-likelihood, or `-(N / 2) log(cost / N)` for `objective="cost"`.
        steps: The number of iterations.
        names: The free entries, in the order of `values`, `errors` and `correlation`.
        objective: `"likelihood"` or `"cost"`.
    """

    noise: Noise
    stderr: Noise | PyTree
    log_likelihood: Array
    converged: Array
    identifiable: Array
    params: PyTree
    system: System | None
    initial: Gaussian | FilterState | None
    history: Array
    steps: Array
    _verdict: Verdict
    # `(system, noise, initial or None)` with a leading axis k: k independent changes of the fitted
    # values, each of one standard deviation. None in a fit that an earlier release stored.
    _deviations: tuple[System, Noise, Gaussian | None] | None = field(default=None, kw_only=True)
    # The system and the prior that `fit_noise` was given.
    _given: tuple[System, Gaussian | None] | None = field(default=None, kw_only=True)
    names: tuple[str, ...]
    objective: str
    _biased: bool
    _hold: str | None = field(default=None, kw_only=True)

    _static = ("names", "objective", "_biased", "_hold")

    @property
    def titles(self) -> tuple[str, ...]:
        """`names` as the summary shows them, with the channel names of tables."""
        return vars(self).get("_titles", self.names)

    @property
    def values(self) -> Array:
        """The estimates of the free entries, as one vector."""
        return self._verdict.values

    @property
    def errors(self) -> Array:
        """Their standard errors."""
        return self._verdict.errors

    @property
    def correlation(self) -> Array:
        """The correlation matrix of their errors."""
        return self._verdict.correlation

    @property
    def on_boundary(self) -> Array:
        """Which of them are zero or at a limit, or in a row that makes a covariance singular."""
        return self._verdict.at_zero | self._verdict.singular

    @property
    def unbounded(self) -> Array:
        """Whether the likelihood grows without bound, so that it has no maximum."""
        return self._verdict.status == Status.UNBOUNDED

    @property
    def ok(self) -> Array:
        """False if bad values under `jit` left nothing to fit. The estimates are then NaN."""
        return self._verdict.status != Status.INVALID

    @property
    def aic(self) -> Array:
        """Akaike's criterion, `2 k - 2 log_likelihood` for `k` free entries."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, `k log N - 2 log_likelihood` for `N` measured output values."""
        samples = self._verdict.samples
        with running_for(samples):
            return len(self.names) * xp.log(samples) - 2 * self.log_likelihood

    @property
    def reason(self) -> str | list:
        """Why the search ended: a sentence, or under `jax.vmap` a list of them."""
        if np.ndim(self.converged):
            return [record.reason for record in self._records()]
        return summary.reason(self._on_host()._verdict, self.titles)

    def summary(self) -> str:
        """A table of the estimates, with everything that limits them. A notebook shows it too."""
        fit = self._on_host()
        if np.ndim(fit.converged):
            return summary.of_batch([record.summary() for record in fit._records()], fit.converged)
        figures = {"log-likelihood": fit.log_likelihood, "AIC": fit.aic, "BIC": fit.bic}
        notes = [*vars(self).get("_notes", ()), *[summary.BIASED] * self._biased]
        return summary.of_fit(fit._verdict, self.titles, figures, notes)

    def filter(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        *,
        initial: Start = "fitted",
        t: ArrayLike | None = None,
        hold: str | None = None,
        lag: int = 0,
        steady: bool = False,
        covariances: bool = True,
        method: str = "auto",
        robust: bool = False,
    ) -> Estimate:
        """`filter` with the fitted model. The covariances include the uncertainty of the fit.

        After `identify`, a signal's constant level counts as part of the true signal.

        Args:
            initial: By default the `Gaussian` prior that the fit had, if any. Pass None for a
                record that starts elsewhere.
            hold: By default the one that the fit had.
            u, y, t, lag, steady, covariances, method, robust: As in the function.
        """
        options = {"lag": lag, "steady": steady, "covariances": covariances, "method": method}
        return self._fitted("filter", initial, hold).estimate("filter", u, y, t, robust, **options)

    def smooth(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        *,
        initial: Start = "fitted",
        t: ArrayLike | None = None,
        hold: str | None = None,
        steady: bool = False,
        covariances: bool = True,
        method: str = "auto",
        robust: bool = False,
    ) -> Estimate:
        """`smooth` with the fitted model, as `Fit.filter` is `filter`."""
        options = {"steady": steady, "covariances": covariances, "method": method}
        return self._fitted("smooth", initial, hold).estimate("smooth", u, y, t, robust, **options)

    def predict(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        horizon: int | None = 1,
        *,
        initial: Start = "fitted",
        t: ArrayLike | None = None,
        hold: str | None = None,
    ) -> Prediction:
        """`predict` with the fitted model, as `Fit.filter` is `filter`."""
        fitted = self._fitted("predict", initial, hold)
        return fitted.prediction(predict, u, y, horizon, t=t)

    def forecast(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        future: ArrayLike,
        *,
        initial: Start = "fitted",
        t: ArrayLike | None = None,
        t_future: ArrayLike | None = None,
        hold: str | None = None,
    ) -> Prediction:
        """`forecast` with the fitted model, as `Fit.filter` is `filter`.

        After `identify`, the plan is at the level of the input's log, as `smooth` gives it.
        """
        fitted = self._fitted("forecast", initial, hold)
        verb = functools.partial(planned_readings, has_levels=fitted.has_levels)
        return fitted.prediction(verb, u, y, future, t=t, t_future=t_future)

    def _fitted(self, verb: str, initial: Start, hold: str | None) -> FittedModel:
        """The model for one of those four methods, once it is known to suit them."""
        if self._deviations is None:
            named = "system" if self.system is None else "fit.system"
            raise ValueError(
                "This fit was stored by an earlier release, which did not keep what its bands "
                f"need. Fit the record again, or call eivjax.{verb}({named}, fit.noise, u, y), "
                "which takes the fitted values as exact."
            )
        if np.ndim(self.converged):
            raise ValueError(
                f"This Fit holds {np.size(self.converged)} fits, but {verb} takes one. Call it "
                f"under jax.vmap, as in jax.vmap(lambda fit, u, y: fit.{verb}(u, y))(fit, u, y), "
                "or pick one with jax.tree.map(lambda leaf: leaf[i], fit)."
            )
        if not is_traced(self.converged) and not (
            self.converged.item() and self.identifiable.item()
        ):
            warn(
                f"The fit {'is not identifiable' if self.converged else 'has not converged'}, so "
                "these bands leave out some of its uncertainty and may be far too narrow. "
                "summary() says why."
            )
        system, prior = self._given or (self.system, self.initial)
        assert system is not None
        changes = self._deviations
        if isinstance(initial, str) and initial == "fitted":
            initial = prior if isinstance(prior, Gaussian) else None
        elif initial is not prior:
            of_system, of_noise, _ = changes
            changes = of_system, of_noise, None
        hold = hold or self._hold or "zero"
        has_levels = type(self) is not Fit  # `identify` cannot tell a level from an offset
        return FittedModel(system, self.noise, initial, changes, hold, has_levels)  # type: ignore[arg-type]

    def profile(self, name: str, values: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The objective against one free entry, maximised over the others.

        Where it lies within 1.92 of its maximum is a 95% interval, which needs no symmetry.

        Args:
            name: One of `names` or of `titles`.
            values: Where to evaluate it; by default within three standard errors.

        Returns:
            The values reached, in ascending order, and the objective at each.
        """
        index = self.index(name)
        profiler: Callable | None = vars(self).get("_profiler")
        if profiler is None:
            raise ValueError(
                "A profile needs the data, which a Fit keeps only as it comes from a plain call. "
                "Fit this record again outside jit and vmap."
            )
        return profiler(index, values)

    def index(self, name: str) -> int:
        """The place in `values` of an entry, by one of `names` or of `titles`."""
        if name not in self.names + self.titles:
            raise ValueError(
                f"name is {name!r}, but the free entries are {', '.join(self.titles)}."
            )
        return (self.names + self.titles).index(name) % len(self.names)

    @classmethod
    def from_covariance(
        cls,
        names: Sequence[str],
        values: ArrayLike,
        covariance: ArrayLike,
        *,
        log_likelihood: float,
        samples: float,
        converged: bool = True,
        nonnegative: ArrayLike | None = None,
        history: ArrayLike | None = None,
        notes: Sequence[str] = (),
        **fields: object,
    ) -> Self:
        """A fit that was found by other means; an infinite variance marks an undetermined value.

        This is for the package's own use. `notes` are sentences for the summary.
        """
        estimates, no = np.asarray(values, float), np.zeros(len(names), bool)
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diagonal(covariance))
            correlation = covariance / errors / errors[:, None]
        verdict = Verdict(
            status=np.asarray(Status.CONVERGED if converged else Status.STALLED, np.int32),
            values=estimates,
            errors=errors,
            correlation=correlation,
            nonnegative=no if nonnegative is None else np.asarray(nonnegative, bool),
            at_zero=no,
            singular=no,
            collapsed=no,
            flat=Flat(np.diag(1.0 * np.isinf(errors)), np.ones(len(names))),
            gap=np.asarray(np.nan),
            samples=np.asarray(samples, float),
        )
        heights = np.asarray([log_likelihood] if history is None else history, float)
        course = {"history": heights, "steps": np.asarray(max(np.isfinite(heights).sum() - 1, 0))}
        return cls.of(
            verdict, names, np.asarray(log_likelihood), _notes=tuple(notes), **course | fields
        )

    @classmethod
    def of(
        cls, verdict: Verdict, names: Sequence[str], log_likelihood: Array, **fields: object
    ) -> Self:
        """The fit that a verdict describes. This is for the package's own use."""
        derived = {
            "converged": verdict.status == Status.CONVERGED,
            "identifiable": (verdict.status != Status.INVALID) & ~verdict.flat.involved.any(),
            "objective": "likelihood",
            "_biased": False,
        }
        return cls.unchecked(
            _verdict=verdict, names=tuple(names), log_likelihood=log_likelihood, **derived | fields
        )

    def noting(self, **notes: object) -> Self:
        """A copy with these fields, or notes beside them. This is for the package's own use."""
        return self.unchecked(**vars(self) | notes)

    def __reduce__(self) -> str | tuple:
        """Stored without the records, which only a profile needs."""
        plain = jax.tree.map(np.asarray, {"params": self.params, "stderr": self.stderr})
        return Struct.__reduce__(self.noting(_profiler=None, **plain))

    def __repr__(self) -> str:
        if is_traced(self.converged) or np.ndim(self.converged):
            return f"Fit({', '.join(self.names)}; batch {np.shape(self.converged)})"
        pairs = zip(self.titles, np.asarray(self.values), strict=True)
        shown = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
        return f"Fit({shown}, converged={self.converged}, identifiable={self.identifiable})"

    def _on_host(self) -> Self:
        if is_traced(self.converged):
            raise ValueError("A traced Fit has no values to describe. Return it from jit first.")
        return jax.tree.map(np.asarray, self)

    def _records(self) -> list[Self]:
        leaves, structure = jax.tree.flatten(self._on_host())
        return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]
