"""The scenarios of a trial whose patients have drifted from the history's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.data.simulation import PILOTS
from pymc_npp.design.data.spread import Likelihood
from pymc_npp.design.plan.estimands import EFFECT, LEVEL, TrueValues, control_level
from pymc_npp.design.plan.goals import Wanted, with_solved
from pymc_npp.design.plan.limits import require_few
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.sizing import labelled_scenarios
from pymc_npp.model.reading.annotations import ModelledPlan

# In standard errors of the level of the trial's controls.
_USUAL_REACH, _FURTHEST = 5, 200
_MOST_STEPS = 40  # between two limits
_TRIALS_FOR_THE_ERROR = 8
_DRAWS_JUDGED = 256
_BY_HAND = "Pass drift as a dict from each drift to its (null, alternative), or drift=False."


class UntraceableError(ValueError):
    """A shift of the predictor has no meaning for this design. Its one argument says why."""

    def __str__(self) -> str:
        return f"Drift cannot be traced between limits, since {self.args[0]}. {_BY_HAND}"


class Drifted(NamedTuple):
    drift: float
    scenarios: Mapping[Any, Any]  # by label, with the alternative last
    levels: Sequence[float] = ()  # of the controls under each null, if they are known


def read_pairs(given: Mapping[Any, Any]) -> list[Drifted]:
    require_few("scenarios", given)
    if not given:
        raise ValueError(f"drift is empty. {_BY_HAND}")
    found = []
    for key, pair in given.items():
        drift = number_between("A key of drift", key, -np.inf, np.inf)
        if isinstance(pair, Mapping) and set(pair) == {"null", "alternative"}:
            pair = pair["null"], pair["alternative"]
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise TypeError(f"The drift {drift:g} needs a pair of scenarios: (null, alternative).")
        scenarios = labelled_scenarios(*pair)
        found.append(Drifted(drift, {_label(k, drift): each for k, each in scenarios.items()}))
    return sorted(found, key=lambda each: each.drift)


def _label(label: Any, drift: float) -> str:
    return f"{label}, at the drift {drift:.12g}"


def read_limits(given: Any) -> tuple[float, float]:
    if np.shape(np.array(given, dtype=object)) != (2,):
        raise TypeError(
            "drift must be a pair of limits such as (-1, 1), a dict from each drift to its (null, "
            f"alternative), or False. It is {given!r}."
        )
    low, high = (number_between("A limit of drift", each, -np.inf, np.inf) for each in given)
    if low >= high:
        raise ValueError(
            f"The limits of drift must rise, as (-1, 1) does, not ({low:g}, {high:g})."
        )
    return low, high


def is_modelled(design: Design) -> bool:
    """Whether its trials come from its own likelihood, by a plan."""
    return design.planned is not None and isinstance(design.planned.plan, ModelledPlan)


def likelihood_of(design: Design) -> Likelihood:
    assert design.planned is not None
    values = design.planned.parameters(design.scenarios[0].at(0))
    return Likelihood(design.flow, design.seen[-1], {k: v.shape for k, v in values.items()})


def usual_limits(design: Design) -> tuple[float, float]:
    """At five standard errors the controls are plainly unlike the history."""
    reach = _USUAL_REACH * _error_of_controls(design)
    step = _round_step(2 * reach / _MOST_STEPS)
    reach = step * np.ceil(reach / step)
    return -reach, reach


def require_plausible(design: Design, limits: tuple[float, float]) -> None:
    error = _error_of_controls(design)
    if np.abs(limits).max() > _FURTHEST * error:
        raise ValueError(
            f"The limits of drift lie over {_FURTHEST} times the standard error of the controls' "
            f"level, {error:.2g}, from 0. Give them on the predictor's scale, or leave drift out."
        )


def _error_of_controls(design: Design) -> float:
    """From the curvature of the likelihood along the predictor, over a step of about one error."""
    assert design.planned is not None and isinstance(design.planned.plan, ModelledPlan)
    likelihood, simulator = likelihood_of(design), design.simulator
    trials = []
    for number in range(_TRIALS_FOR_THE_ERROR):
        truth = design.planned.parameters(
            design.scenarios[0].draw(simulator.rng(PILOTS, 0, number))
        )
        point = np.concatenate([truth[name].ravel() for name in likelihood.places])
        trials.append((point, simulator.trial(PILOTS, 0, number).versions[-1]))
    along = np.zeros(len(point))
    along[likelihood.places[LEVEL]] = 1
    step = 1.0
    for _ in range(8):
        steps = np.outer([-step, 0, step], along)
        heights = np.mean([likelihood(point + steps, data) for point, data in trials], axis=0)
        step /= np.sqrt(np.clip(np.nan_to_num(-np.diff(heights, 2)[0], nan=np.inf), 1e-4, 1e4))
    # With no controls of its own, the one arm is set against the history.
    return float(step / np.sqrt(design.planned.plan.control_share or 1))


def _round_step(least: float) -> float:
    steps = np.array([1, 2, 2.5, 4, 5, 10]) * 10 ** np.floor(np.log10(least))
    return float(steps[steps >= least * (1 - 1e-9)][0])


def grid(low: float, high: float, most_steps: int = _MOST_STEPS) -> list[float]:
    """Both limits, and round drifts between them."""
    step = _round_step((high - low) / most_steps)
    inner = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    is_apart = (inner > low + step / 4) & (inner < high - step / 4)
    inner = inner[is_apart | ((inner == 0) & (low < 0 < high))]
    return [float(f"{each:.12g}") + 0 for each in (low, *inner, high)]


class Shifter:
    """Shifts the scenarios of a search. Each null keeps its true quantity, and so stays a null."""

    def __init__(self, design: Design) -> None:
        if not is_modelled(design):
            raise UntraceableError("the trials are not drawn by a plan from npp.planned")
        assert design.planned is not None
        self._claim, model = design.analyst.rule.claim, design.borrowing.model
        self._scenarios = [_in_parameters(each, design.planned.names) for each in design.scenarios]
        self._goals = [
            Wanted(name, graph, np.nan, EFFECT)
            for name, graph in zip(design.quantity_names, design.quantity, strict=True)
        ]
        self._quantity = TrueValues(model, design.quantity, self._scenarios[0])
        level = control_level(model)
        self._level = None if level is None else TrueValues(model, [level], self._scenarios[0])

    def at(self, drifts: Sequence[float], insists: bool) -> list[Drifted]:
        """Unless it `insists`, it leaves out a drift at which a null is impossible."""
        found = []
        for drift in drifts:
            try:
                found.append(self._at(drift))
            except UntraceableError as error:
                if insists:
                    raise
                cause = error
        if drifts and not any(each.drift for each in found):
            raise cause
        return found

    def _at(self, drift: float) -> Drifted:
        *nulls, alternative = self._scenarios
        nulls = [self._still_null(each, drift) for each in nulls]
        levels = [self._level.mean(each.values)[0] for each in nulls] if self._level else []
        scenarios = [*nulls, _shifted(alternative, drift)]
        return Drifted(drift, {each.label: each for each in scenarios}, levels)

    def holds(self, scenario: Scenario) -> Array:
        """Whether each claim is true, by draw and element."""
        assert self._claim is not None
        truths = self._quantity.by_draw(scenario.values, min(scenario.size, _DRAWS_JUDGED))
        return self._claim.truly_holds(truths.ravel()).reshape(truths.shape)

    def _still_null(self, null: Scenario, drift: float) -> Scenario:
        """A margin on a difference of risks, say, needs another effect at each level."""
        shifted, wanted = _shifted(null, drift), self._quantity.mean(null.values)

        def is_kept(scenario: Scenario) -> bool:
            return np.allclose(self._quantity.mean(scenario.values), wanted, 1e-3, 1e-9)

        if is_kept(shifted):
            return shifted
        problem = UntraceableError(
            f"at a drift of {drift:g} no effect keeps the quantity of {null.label!r} as it is"
        )
        if len(null.values.get(EFFECT, ())) != 1:
            if (self.holds(shifted) != self.holds(null)).any():
                raise problem
            return shifted
        goals = [goal._replace(value=each) for goal, each in zip(self._goals, wanted, strict=True)]
        try:
            shifted = with_solved(shifted, self._quantity, goals)
        except ValueError:
            raise problem from None
        if not is_kept(shifted):
            raise problem
        return shifted


def _in_parameters(scenario: Scenario, names: Sequence[str]) -> Scenario:
    if lacking := [name for name in dict.fromkeys([LEVEL, *names]) if name not in scenario.values]:
        raise UntraceableError(f"{scenario.label!r} gives no {listed(lacking)} of its own")
    values = {name: scenario.values[name] for name in names}
    return replace(scenario, values=values, full_names=tuple(names))


def _shifted(scenario: Scenario, drift: float) -> Scenario:
    values = scenario.values | {LEVEL: scenario.values[LEVEL] + drift}
    return replace(scenario, label=_label(scenario.label, drift), values=values)
