"""From a finished search to the estimate, its errors, and what limits it."""

from collections.abc import Callable
from typing import NamedTuple

from eivjax.identification import autoregression, checks, finish, levels, saturation, uncertainty
from eivjax.identification.finish import Maximum
from eivjax.identification.logs import Logs
from eivjax.identification.model import Parameters
from eivjax.identification.response import UncertainSystem
from eivjax.identification.search import StructureSearch
from eivjax.identification.structure import Component, Structure


class Conclusion(NamedTuple):
    """The estimate, in standardised units."""

    maximum: Maximum
    components: list[Component]  # with the levels
    spread: Parameters  # a square root of the covariance of its errors, with the rows first
    response: UncertainSystem
    alternatives: list[Structure]  # those that the response's bars cover
    obstacles: list[str]  # why the records cannot identify a system
    interrupted: bool


def conclude(
    search: StructureSearch, logs: Logs, offsets: bool, report: Callable[[str], None]
) -> Conclusion:
    """Take the search's best model to its maximum, and check it.

    After Ctrl-C, here or in the search, the estimate is that model as it stands.
    """
    components = levels.with_levels(search.best.model, logs, offsets)
    try:
        if not search.interrupted:
            return _with_checks(search, logs, components, offsets, report)
    except KeyboardInterrupt:
        pass
    maximum = finish.at_fit(search.best, search.measured)
    maximum = maximum._replace(model=autoregression.made_stationary_model(maximum.model))
    spread = uncertainty.spread_of(maximum)
    response = uncertainty.response_of(maximum, spread, logs.scale)
    return Conclusion(maximum, components, spread, response, [], [], interrupted=True)


def _with_checks(
    search: StructureSearch,
    logs: Logs,
    components: list[Component],
    offsets: bool,
    report: Callable[[str], None],
) -> Conclusion:
    obstacles = list(saturation.warnings(search.best, logs)) or checks.obstacles(search, logs)
    maximum = finish.maximum_of(search, logs, components, offsets, report, brief=bool(obstacles))
    spread = (
        uncertainty.spread_of(maximum)
        if obstacles
        else uncertainty.with_truncation(maximum, search)
    )
    response = uncertainty.response_of(maximum, spread, logs.scale)
    obstacles = obstacles or list(
        checks.undetermined_response(search.best, response, search.limits)
    )
    others = {} if obstacles else dict(uncertainty.alternatives(search, response, maximum.weight))
    response = response._replace(alternatives=tuple(other._asdict() for other in others.values()))
    return Conclusion(maximum, components, spread, response, list(others), obstacles, False)
