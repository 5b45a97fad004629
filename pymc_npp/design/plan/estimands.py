"""True values in a protocol's terms, which are the estimands of a model that lists its parameters.

They are averaged over a plan's whole population, and so are the same at every size.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.design.plan.intake import axes_of
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.tools import frozen, reached, substitute
from pymc_npp.model.reading.annotations import ModelledPlan, annotations_of
from pymc_npp.model.reading.observed import shape_of

LEVEL, EFFECT = "Intercept", "effect"  # the parameters that a level and an estimand fix
CONTROL_LEVEL = "control_level"

_MOST_AVERAGED = 512  # draws of a scenario
_DRAWS_AT_ONCE = 32


class TrueValues:
    """Some graphs, as functions of the values that scenarios like this one give."""

    def __init__(self, model: Model, graphs: Sequence[Graph], scenario: Scenario) -> None:
        plan = annotations_of(model).plan
        population: Mapping[str, Array]
        population = plan.population() if isinstance(plan, ModelledPlan) else {}
        data = {model[name]: values for name, values in population.items()}
        memo = {v: v.type.make_constant(np.asarray(x, v.dtype)) for v, x in data.items()}
        given = {variable: variable.type() for variable in scenario.variables(model)}
        flat = [each.ravel() for each in substitute(graphs, memo | given)]
        self._names, inputs = list(scenario.values), list(given.values())
        self._program = Program(inputs, frozen(flat), varying=inputs)

    def by_draw(self, values: Mapping[str, Array], count: int) -> Array:
        """With a row for each of the first draws, and a column for each element of each graph."""
        blocks = []
        for start in range(0, count, _DRAWS_AT_ONCE):
            at = np.arange(start, min(start + _DRAWS_AT_ONCE, count))
            points = [np.moveaxis(values[n][at % len(values[n])], 0, -1) for n in self._names]
            found = [each.reshape(len(each), -1) for each in self._program(*points)]
            blocks.append(np.vstack([np.broadcast_to(x, (len(x), len(at))) for x in found]).T)
        return np.vstack(blocks)

    def mean(self, values: Mapping[str, Array]) -> Array:
        count = min(max(map(len, values.values())), _MOST_AVERAGED)
        return np.asarray(self.by_draw(values, count).mean(axis=0))


def estimands_of(model: Model) -> list[str]:
    """The Deterministics that follow from the listed parameters, with the effect among them."""
    stated = [model[name] for name, _ in annotations_of(model).parameters]
    found = []
    for variable in model.deterministics:
        needed = set(reached([variable], [*stated, *model.basic_RVs]))
        reads_effect = any(each.name == EFFECT for each in needed)
        if variable not in stated and reads_effect and needed <= set(stated):
            found.append(variable.name)
    return found


def of_controls(model: Model, name: str) -> Array:
    """Flag the elements of an estimand that are the control arm's own."""
    flags = np.zeros(shape_of(model, model[name]), dtype=bool)
    dims = model.named_vars_to_dims
    arms = dims.get(annotations_of(model).level, ["arms"])[0]
    if dims.get(name) and dims[name][0] == arms:
        flags[0] = True
    return flags


def control_level(model: Model) -> Graph | None:
    """With visits, it is that of the last, as the difference in means is."""
    name = annotations_of(model).level
    if name is None:
        return None
    return model[name].ravel()[np.flatnonzero(of_controls(model, name))[-1]]


def elements_by_name(model: Model, name: str) -> dict[str, Graph]:
    """Each is named as it would be as a quantity."""
    variable = model[name]
    shape = shape_of(model, variable)
    if not shape:
        return {name: variable}
    labels = [axis.labels or range(axis.length) for axis in axes_of(model, name, shape)]
    return {
        f"{name}[{', '.join(str(own[k]) for own, k in zip(labels, at, strict=True))}]": variable[at]
        for at in np.ndindex(shape)
    }


def protocol_terms(model: Model, scenarios: Sequence[Scenario]) -> list[dict[str, Any]]:
    """For each scenario that settles them, the control's level and the contrasts of whole arms."""
    graphs = {} if (level := control_level(model)) is None else {CONTROL_LEVEL: level}
    for name in estimands_of(model):
        if "_by_" not in name:
            graphs |= elements_by_name(model, name)
    programs: dict[tuple[str, ...], TrueValues | None] = {}
    found: list[dict[str, Any]] = []
    for scenario in scenarios:
        if scenario.full_names not in programs:
            given = scenario.variables(model)
            is_told = graphs and set(reached(graphs.values(), [*given, *model.free_RVs])) <= {
                *given
            }
            program = TrueValues(model, list(graphs.values()), scenario) if is_told else None
            programs[scenario.full_names] = program
        program = programs[scenario.full_names]
        means = np.empty(0) if program is None else program.mean(scenario.values)
        # Rounded, so that a level that was given as 0.3 is 0.3.
        found.append({n: float(f"{v:.10g}") for n, v in zip(graphs, means, strict=False)})
    return found
