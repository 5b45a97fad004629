"""Turn a scenario in a protocol's terms into one in the model's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.design.plan.estimands import (
    CONTROL_LEVEL,
    EFFECT,
    LEVEL,
    TrueValues,
    control_level,
    elements_by_name,
    of_controls,
)
from pymc_npp.design.plan.intake import axes_of, take_in
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.design.plan.solving import OutOfReachError, agree, size_of, solve
from pymc_npp.model.reading.observed import shape_of


class Wanted(NamedTuple):
    """A value that one element of an estimand must have."""

    name: str
    graph: Graph
    value: float
    parameter: str  # the one that it fixes


def read_goals(model: Model, level: Any, estimands: Mapping[str, Any]) -> list[Wanted]:
    goals = []
    if level is not None:
        if (graph := control_level(model)) is None:
            raise ValueError(
                "control_level needs a model from from_formula, with arms that each have a mean, "
                "risk, rate or median. Give the parameter itself, such as Intercept."
            )
        value = number_between(CONTROL_LEVEL, level, -np.inf, np.inf)
        goals.append(Wanted(CONTROL_LEVEL, graph, value, LEVEL))
    for name, given in estimands.items():
        values, flags = _wanted(model, name, given).ravel(), of_controls(model, name).ravel()
        each = zip(elements_by_name(model, name).items(), values, flags, strict=True)
        goals += [
            Wanted(label, graph, value, LEVEL if is_of_controls else EFFECT)
            for (label, graph), value, is_of_controls in each
            if not np.isnan(value)
        ]
    return goals


def _wanted(model: Model, name: str, given: Any) -> Array:
    """A dict may leave out some labels, which are then NaN, unless the effect differs by them."""
    shape = shape_of(model, model[name])
    axes = axes_of(model, name, shape)
    if hasattr(given, "owner"):
        raise TypeError(f"{name!r} must be a point. For a sampling prior, give {EFFECT!r} one.")
    is_partial = False
    if isinstance(given, Mapping | pd.Series) and len(axes) == 1 and len(given):
        is_partial = axes[0].dim not in (model.named_vars_to_dims.get(EFFECT) or ())
    if is_partial:
        # A horizon of 24 may have the label 24.0, which equals it.
        given = dict.fromkeys(axes[0].labels or (), np.nan) | dict(given)
    values = take_in(repr(name), given, axes).astype(float)
    if values.shape not in ((), shape):
        raise ValueError(
            f"{name!r} has shape {values.shape}, but the model's has shape {shape}. Give it a "
            f"point. For a sampling prior, give {EFFECT!r} draws."
        )
    stated = values[~np.isnan(values)] if is_partial else values
    if not (stated.size and np.isfinite(stated).all()):
        raise ValueError(f"{name!r} is masked, or not finite. Give a number.")
    return np.broadcast_to(values, shape)


def meeting(
    model: Model, scenario: Scenario, goals: Sequence[Wanted], unknown: Sequence[str]
) -> Scenario:
    """Solve for the unknown parameters. Where others have draws, the goals hold on average."""
    for parameter in (LEVEL, EFFECT):  # the control's level does not depend on the effect
        own = [goal for goal in goals if goal.parameter == parameter]
        if own:
            estimands = TrueValues(model, [goal.graph for goal in own], scenario)
            if parameter in unknown:
                scenario = with_solved(scenario, estimands, own)
            _require_met(scenario, estimands, own, parameter in unknown)
    return scenario


def with_solved(scenario: Scenario, estimands: TrueValues, goals: Sequence[Wanted]) -> Scenario:
    """`estimands` gives the goals' graphs, which all fix one parameter."""
    name, _, value, parameter = goals[0]
    wanted = np.array([goal.value for goal in goals])

    def at(point: Array) -> Array:
        return estimands.mean(scenario.values | {parameter: point[None]})

    try:
        found = solve(at, wanted, scenario.values[parameter].shape[1:])
    except OutOfReachError as error:
        low, high = (f"{x:.4g}" if abs(x) < 1e15 else f"{x * np.inf}" for x in error.args)
        where = " With this control arm, it" if parameter == EFFECT else " It"
        raise ValueError(
            f"No {parameter} can reach a {name} of {value:g}.{where} lies strictly between {low} "
            f"and {high}. Give a value in that range."
        ) from None
    return replace(scenario, values=scenario.values | {parameter: found[None]})


def _require_met(
    scenario: Scenario, estimands: TrueValues, goals: Sequence[Wanted], is_solved: bool
) -> None:
    parameter = goals[0].parameter
    wanted, found = np.array([goal.value for goal in goals]), estimands.mean(scenario.values)
    at_zero = estimands.mean(scenario.values | {parameter: 0 * scenario.values[parameter]})
    for goal, value, is_met in zip(
        goals, found, agree(found, wanted, size_of(at_zero, wanted)), strict=True
    ):
        if is_met:
            continue
        if is_solved and goal is goals[0]:
            raise ValueError(
                f"No {parameter} can reach a {goal.name} of {goal.value:g}. Give another value."
            )
        first = f"{goals[0].name} of {goals[0].value:g}" if is_solved else f"given {parameter}"
        name, _, label = goal.name.partition("[")
        is_one_vector = label and goals[0].name.startswith(f"{name}[") and is_solved
        remedy = f"one element, as in {{{label[:-1]}: {goal.value:g}}}" if is_one_vector else "one"
        raise ValueError(
            f"The {first} and the {goal.name} of {goal.value:g} contradict each other: the first "
            f"makes {listed([goal.name])} {value:.4g}. Give only {remedy}."
        )
