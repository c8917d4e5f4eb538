"""Errors-in-variables filtering, smoothing and noise learning in JAX."""

from eivjax import pickling as pickling
from eivjax import plot
from eivjax.diagnostics import diagnose, fault_scores
from eivjax.discretization import discretize
from eivjax.draws import sample
from eivjax.estimators import filter, log_likelihood, smooth, steady_state
from eivjax.identification import Identification, identify
from eivjax.interop import as_system
from eivjax.learning import Fit, bounded, fit, fit_noise, identifiability, positive
from eivjax.live import start, step
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.nonlinear import ContinuousNonlinear, Nonlinear
from eivjax.model.results import Estimate, FilterState, Simulation, SteadyState
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation, StateSpace
from eivjax.model.terms import Coloured, Cycle, Drift, Offset
from eivjax.model.warning import DataWarning
from eivjax.numerics.riccati import solve_care, solve_dare
from eivjax.prediction import Prediction, forecast, predict
from eivjax.simulation import simulate
from eivjax.tables.alignment import align

__all__ = [
    "Coloured",
    "ContinuousNonlinear",
    "ContinuousStateSpace",
    "Cycle",
    "DataWarning",
    "DifferenceEquation",
    "Drift",
    "Estimate",
    "FilterState",
    "Fit",
    "Gaussian",
    "Identification",
    "Noise",
    "Nonlinear",
    "Offset",
    "Prediction",
    "Simulation",
    "StateSpace",
    "SteadyState",
    "Weights",
    "align",
    "as_system",
    "bounded",
    "diagnose",
    "discretize",
    "fault_scores",
    "filter",
    "fit",
    "fit_noise",
    "forecast",
    "identifiability",
    "identify",
    "log_likelihood",
    "plot",
    "positive",
    "predict",
    "sample",
    "simulate",
    "smooth",
    "solve_care",
    "solve_dare",
    "start",
    "steady_state",
    "step",
]
