"""A scenario that takes after the history."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from pymc_npp.analysis.study import studying
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Graph, Model
from pymc_npp.design.plan.estimands import LEVEL, estimands_of
from pymc_npp.design.plan.goals import meeting, read_goals
from pymc_npp.design.plan.intake import axes_of, take_in
from pymc_npp.design.plan.scenarios import read_scenarios
from pymc_npp.model.graphs.running import interpret
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.power_model import Borrowing, read_borrowing
from pymc_npp.model.reading.targets import make_target
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.normalizer.target import Target

_EFFECTIVE_DRAWS = 20_000


@public_call
def like_history(
    model: Model, /, *, control_level: float | None = None, drift: float = 0, **values: Any
) -> dict[str, Any]:
    """Make a scenario with each parameter at its posterior mean, given the history alone.

    That takes all the history at a0 = 1. The same model always gives the same scenario.

    Parameters
    ----------
    model : pm.Model
        One that borrows, or one from `from_formula` for which all the values are given.
    control_level : float, optional
        For a model from `from_formula`: the control arm's mean, risk, rate or median, over all the
        plan's patients. It fixes `Intercept`.
    drift : float
        Added to `Intercept`, and so to the current trial's linear predictor.
    **values
        True values in place of the history's, and for what it does not show, such as `effect`.
        Any one estimand, such as ``risk_difference=0.2``, may fix the effect in its place. An
        effect that is given holds for every patient: its interactions are 0 unless given too.
        Another slope or shape moves `Intercept`, so that the level stays the history's. A slope
        that only published summaries bear on is 0 unless it is given.

    Returns
    -------
    dict
        The true values of the model's parameters.

    Examples
    --------
    >>> <borrowing>
    >>> round(float(npp.like_history(borrowing)["p"]), 2)
    0.21
    """
    borrowing = read_borrowing(model, plain=True)
    drift = number_between("drift", drift, -np.inf, np.inf)
    root = borrowing.model
    if drift and borrowing.is_plain:
        raise ValueError("This model has no history to drift from. Give control_level instead.")
    if drift and control_level is not None:
        raise ValueError("control_level and drift would each set the control arm. Give only one.")
    estimands = {name: values.pop(name) for name in estimands_of(root) if name in values}
    goals = read_goals(root, control_level, estimands)
    unknown = list({goal.parameter: None for goal in goals if goal.parameter not in values})
    scenario = _scenario(borrowing, values | dict.fromkeys(unknown, 0.0))
    if drift:
        if LEVEL not in scenario or LEVEL in unknown:
            raise ValueError(
                "drift needs a parameter named Intercept, which nothing else fixes. Give the moved "
                "value instead."
            )
        scenario[LEVEL] = scenario[LEVEL] + drift
    if not goals:
        return scenario
    [given] = read_scenarios(model, borrowing, {"like_history": scenario}, 0, [], None)
    solved = meeting(root, given, goals, unknown).values
    return scenario | {name: solved[name][0][()] for name in unknown}


def _scenario(borrowing: Borrowing, values: Mapping[str, Any]) -> dict[str, Any]:
    """The given values of parameters, and the history's for all the others."""
    root = borrowing.model
    annotations = annotations_of(root)
    # Where each true value comes from: some variables of the history, or a function.
    sources = dict(annotations.parameters)
    if not sources and borrowing.is_plain:
        raise ValueError("This model does not borrow. Write its scenario as a dict of true values.")
    own = [*root.free_RVs, *root.deterministics]
    known = list(sources) or [v.name for v in own if v not in borrowing.discount_variables]
    if unknown := [name for name in values if name not in known]:
        choices = listed([*known, *estimands_of(root)], 40)
        raise ValueError(f"{listed(unknown)} is not a parameter. Choose from: {choices}.")
    sources = sources or {rv.name: [rv.name] for rv in borrowing.history.parameters}
    held = _held_values(root, sources, values)
    means = dict(held)
    if not borrowing.is_plain:
        means |= _means_given_the_history(borrowing, sources, held, bool(annotations.parameters))
    scenario = dict(values)
    if annotations.implied is not None:
        for name, value in annotations.implied(values, means).items():
            scenario.setdefault(name, value)
    for name, mean in means.items():
        scenario.setdefault(name, mean)
    lacking = [name for name in sources if name not in scenario and not callable(sources[name])]
    if lacking:
        raise ValueError(
            f"The history does not show all of {listed(lacking)}. Pass a true value by that name."
        )
    for name, source in sources.items():
        if name not in scenario:
            scenario[name] = source(scenario)
    return scenario


def _held_values(
    model: Model, sources: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Array]:
    """For each parameter that the history reads but cannot tell: a given point, or its default."""
    held = {}
    for name, default in sources.items():
        if not isinstance(default, float | np.ndarray):
            continue
        shape = shape_of(model, model[name])
        value = np.asarray(default)
        if name in given and not hasattr(given[name], "owner"):
            stated = take_in(repr(name), given[name], axes_of(model, name, shape), draws=True)
            value = stated if stated.shape in ((), shape) else value
        if np.isfinite(value).all():
            held[name] = np.broadcast_to(value, shape).astype(float)[()]
    return held


def _free_variables_behind(model: Model, held: Mapping[str, Array]) -> dict[Graph, Graph]:
    """Constants for them that give these values, of which some may be Deterministics."""
    variables = [model[name] for name in held]
    free = reached(variables, model.free_RVs)
    inputs = {rv: rv.type() for rv in free}
    evaluate = interpret(list(inputs.values()), substitute(variables, dict(inputs)))
    shapes = [shape_of(model, rv) for rv in free]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def split(point: Array) -> list[Array]:
        return list(map(np.reshape, np.split(point, ends[:-1]), shapes))

    def gaps(point: Array) -> Array:
        pairs = zip(evaluate(*split(point)), held.values(), strict=True)
        return np.concatenate([np.ravel(found - wanted) for found, wanted in pairs])

    found = optimize.least_squares(gaps, np.zeros(ends[-1]), x_scale="jac", gtol=None)
    return {rv: rv.type.make_constant(x) for rv, x in zip(free, split(found.x), strict=True)}


def _means_given_the_history(
    borrowing: Borrowing, sources: Mapping[str, Any], held: Mapping[str, Array], is_stated: bool
) -> dict[str, Array]:
    """For each parameter that the history shows. One with several variables gets their mean."""
    history, root = borrowing.history, borrowing.model
    constants = _free_variables_behind(root, held) if held else {}

    def with_held(graphs: Sequence[Graph]) -> list[Graph]:
        return substitute(graphs, {rv: rv for rv in root.free_RVs} | constants)

    if held:
        log_likelihoods = with_held(history.log_likelihoods)
        parameters = needed_parameters(root, [*log_likelihoods, *history.prior_potentials])
        history = replace(history, parameters=parameters, log_likelihoods=log_likelihoods)

    def is_shown(source: Any) -> bool:
        if not isinstance(source, list | tuple) or not source:
            return False
        needed = needed_parameters(root, with_held([root[name] for name in source]))
        return set(needed) <= set(history.parameters)

    with studying(borrowing, "", DEFAULT_MAX_DRAWS, 0, False) as study:
        ones = np.ones(study.sources)
        target = make_target(history, study.rng)
        explorer = study.explore("the history", target, ones, ones, _EFFECTIVE_DRAWS)
        draws = explorer.cover(ones[None])
    idle = [] if is_stated else _idle(history, target)
    shown = {name: each for name, each in sources.items() if is_shown(each) and name not in idle}
    variables = sorted({variable for each in shown.values() for variable in each})
    if not variables:
        return {}
    weights = draws.weights_at(ones)
    used = weights > 1e-12 * weights.max()
    graphs = with_held([root[name] for name in variables])
    found = history.space.evaluator(graphs)(draws.points[used])
    means = {n: np.tensordot(weights[used], v, 1) for n, v in zip(variables, found, strict=True)}
    return {name: np.mean([means[n] for n in each], axis=0) for name, each in shown.items()}


def _idle(history: PowerPrior, target: Target) -> list[str]:
    """Parameters with an element that the historical rows multiply by zero."""
    sources = len(history.log_likelihoods)
    _, with_history = target.at(np.ones(sources))(target.starts)
    _, without_history = target.at(np.zeros(sources))(target.starts)
    has_slope = (with_history - without_history).any(axis=0)
    read = reached(history.log_likelihoods, history.parameters)
    return [rv.name for rv in read if not has_slope[history.space.coordinates([rv])].all()]
