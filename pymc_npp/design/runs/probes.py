"""Know a model or a scenario by its densities at some points, which a checkpoint keeps.

A probe is a dict of JSON values. A later run works out its own densities at the saved points.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array, Graph
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.stages import Stage
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.runs.functions import digests
from pymc_npp.model.graphs.running import interpret, value_of
from pymc_npp.model.graphs.tools import substitute, summed
from pymc_npp.model.reading.space import prior_densities
from pymc_npp.model.reading.variables import given_data

ProbeValues = Mapping[str, Any]

_POINTS = 4  # of each kind
_NEAR_ZERO = 0.1  # how far the points about the origin lie from it
_LAST_BITS = 1e-12  # by which a true value may differ between machines, as from `like_history`


def are_near(old: Any, new: Any, slack: Any = 0, share: float = 1e-9) -> bool:
    """Whether the shapes are equal, and |old - new| <= slack + share |new| throughout."""
    try:
        return np.shape(old) == np.shape(new) and bool(np.allclose(old, new, share, slack))
    except ValueError:  # a ragged list
        return False


class ProbedModel(NamedTuple):
    flow: DataFlow
    stage: Stage  # the final one
    data: Sequence[Array]  # of a pilot trial

    def probe(self) -> ProbeValues:
        """Some points lie about the model's start, and some about the origin."""
        space = self.stage.space
        steps = np.cos(np.outer(1 + np.arange(2 * _POINTS), 1 + np.arange(len(space.start))))
        points = np.vstack([space.start + steps[:_POINTS], _NEAR_ZERO * steps[_POINTS:]])
        values = zip(space.parameters, space.evaluator(space.parameters)(points), strict=True)
        probe = {
            "points": {parameter.name: value.tolist() for parameter, value in values},
            "data": [array.tolist() for array in self.data],
        }
        return probe | {"densities": self._densities(probe).tolist()}

    def matches(self, saved: ProbeValues, own: ProbeValues) -> bool:
        if _shapes(saved) != _shapes(own):
            return False
        return _differ_by_constants(np.array(saved["densities"]), self._densities(saved))

    def _densities(self, probe: ProbeValues) -> Array:
        """The log prior, the current log likelihood and each source's, at each point."""
        flow, parameters = self.flow, self.stage.space.parameters
        borrowing, model = flow.borrowing, flow.model
        without_a0 = [each for each in parameters if each not in borrowing.discount_variables]
        prior = prior_densities(model, without_a0)
        prior += given_data(model, borrowing.potentials("prior"))
        current = [term.logp for term in flow.terms.values()]
        sources = [] if self.stage.forgets else given_data(model, borrowing.history.log_likelihoods)
        inputs = {parameter: parameter.type() for parameter in parameters}
        terms = substitute([summed(prior), summed(current), *sources], dict(inputs))
        function = interpret([*inputs.values(), *flow.inputs], terms)
        points = zip(*(probe["points"][parameter.name] for parameter in parameters), strict=True)
        densities = np.array([function(*point, *probe["data"]) for point in points], dtype=float)
        return np.where(densities > LOG_LIKELIHOOD_FLOOR, densities, np.nan)


def _shapes(probe: ProbeValues) -> list[Any]:
    points = {name: np.shape(values) for name, values in probe["points"].items()}
    return [points, [np.shape(array) for array in probe["data"]]]


def _differ_by_constants(old: Array, new: Array) -> bool:
    """A version of PyMC may add a constant to each term, which is a column here."""
    if old.shape != new.shape:
        return False
    for gaps, values in zip((old - new).T, new.T, strict=True):
        known = ~np.isnan(gaps)
        if not known.any():
            continue
        slack = 1e-4 + 1e-6 * np.abs(values[known])
        constant = gaps[known][slack.argmin()]  # from the point with the least rounding
        if (abs(gaps[known] - constant) > 2 * slack).any():
            return False
    return True


def probe_scenario(scenario: Scenario) -> ProbeValues:
    draws = {name: scenario.values[name][:_POINTS].tolist() for name in sorted(scenario.dists)}
    return {
        "label": str(scenario.label),
        "claim holds": scenario.claim_holds,
        "given": given_digest(scenario),
        "points": _points(scenario),
        "draws": draws,
        "densities": {name: _log_densities(scenario.dists[name], draws[name]) for name in draws},
    }


def given_digest(scenario: Scenario) -> str:
    """Of the names, and of all the values that are not drawn here."""
    drawn = drawn_values(scenario)
    given = [
        (name, None if name in drawn else scenario.values[name]) for name in sorted(scenario.values)
    ]
    return digests(given).values


def drawn_values(scenario: Scenario) -> dict[str, Array]:
    """The values that vary in a scenario with a distribution, in the order of their names."""
    if not scenario.is_drawn:
        return {}
    return {name: values for name, values in sorted(scenario.values.items()) if len(values) > 1}


def matches_scenario(saved: ProbeValues, scenario: Scenario, draws_alike: bool) -> bool:
    """`draws_alike` says that this software draws the numbers that the probe's software drew."""
    if saved["label"] != str(scenario.label) or saved["claim holds"] != scenario.claim_holds:
        return False
    if saved["given"] != given_digest(scenario) and not _has_near_points(saved, scenario):
        return False
    for name, draws in saved["draws"].items():
        old, new = saved["densities"][name], _log_densities(scenario.dists[name], draws)
        if old is not None and new is not None and not are_near(old, new, slack=1e-6):
            return False
        if draws_alike and not are_near(draws, scenario.values[name][:_POINTS]):
            return False
    return True


def _points(scenario: Scenario) -> dict[str, Any]:
    return {name: values.tolist() for name, values in scenario.values.items() if len(values) == 1}


def _has_near_points(saved: ProbeValues, scenario: Scenario) -> bool:
    """Whether every value is a point or a distribution, and the points are all but equal."""
    old, new = saved["points"], _points(scenario)
    if {*old, *saved["draws"]} != set(scenario.values) or old.keys() != new.keys():
        return False
    return all(are_near(old[name], new[name], slack=_LAST_BITS) for name in new)


def _log_densities(dist: Graph, values: list[Any]) -> list[float] | None:
    """None if PyMC knows no density for it."""
    try:
        logps = [pm.logp(dist, np.array(value).astype(dist.dtype)).sum() for value in values]
        return np.nan_to_num(value_of(pt.stack(logps))).tolist()
    except (NotImplementedError, RuntimeError, ValueError):
        return None
