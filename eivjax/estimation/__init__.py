"""The estimators' front door: check the call, choose the algorithm, run it on every record."""

from eivjax.estimation.estimators import filter, log_likelihood, smooth, steady_state

__all__ = ["filter", "log_likelihood", "smooth", "steady_state"]
