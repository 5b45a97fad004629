"""The true parameter values under which trials are simulated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_npp.analysis.claims import read_claim
from pymc_npp.basics.arguments import listed, require_distinct
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.design.plan.intake import axes_of, take_in
from pymc_npp.model.graphs.running import Forward, interpret
from pymc_npp.model.graphs.tools import is_rng, reached, shared_inputs, substitute
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.history import full_name
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.space import outside_support

# A sampling prior given as a distribution is held as this many of its draws.
_DISTRIBUTION_DRAWS = 20_000
_FEWEST_KEPT = 200  # of those draws, when it is restricted
_DRAWS_CHECKED = 100  # of a Deterministic, against the values that it follows from


@dataclass(frozen=True, eq=False)
class Scenario:
    """Each value has a leading axis: of length one for a point, or else of joint draws."""

    label: Hashable
    values: dict[str, Array]  # by the names that the user gave
    full_names: tuple[str, ...]
    is_drawn: bool = False  # whether its draws stand for a distribution
    dists: Mapping[str, Graph] = field(default_factory=dict)  # those distributions
    claim_holds: bool | None = None  # if it is restricted

    @property
    def size(self) -> int:
        return max(map(len, self.values.values()), default=1)

    def at(self, index: int) -> dict[str, Array]:
        return {name: values[index % len(values)].copy() for name, values in self.values.items()}

    def draw(self, rng: np.random.Generator) -> dict[str, Array]:
        return self.at(int(rng.integers(self.size)))

    def variables(self, model: Model) -> list[Graph]:
        return [model.named_vars[name] for name in self.full_names]

    def evaluate(self, model: Model, graph: Graph, count: int) -> Array:
        """The value of a graph under each of the first draws."""
        given = {v: v.type() for v in self.variables(model)}
        function = interpret(list(given.values()), substitute([graph], dict(given)))
        return np.array([function(*self.at(index).values())[0] for index in range(count)])


@dataclass(frozen=True)
class Restricted:
    """Made by `restrict`."""

    scenario: Any
    claim_holds: bool


def restrict(scenario: Any, to: str) -> Restricted:
    """Cut a sampling prior down to where a design's claim is false, or to where it is true.

    A true value on the bound of a comparison, up to rounding, belongs to the null.

    Parameters
    ----------
    scenario : dict or Dataset
        A sampling prior, as `operating_characteristics` takes it.
    to : {"null", "alternative"}

    Returns
    -------
    Restricted

    Examples
    --------
    >>> import pymc as pm, pymc_npp as npp
    >>> scenarios = {"null": npp.restrict({"p": pm.Beta.dist(5, 15)}, "null")}
    """
    if to not in ("null", "alternative"):
        raise ValueError(f"to must be 'null' or 'alternative', not {to!r}.")
    return Restricted(scenario, to == "alternative")


def read_scenarios(
    model: Model,
    borrowing: Borrowing,
    scenarios: Mapping[Hashable, Any],
    seed: int,
    quantity: Sequence[Graph],
    claim: Any,
) -> list[Scenario]:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ValueError(
            "scenarios must be a dict from a label to true values, such as {'null': {'p': 0.1}}."
        )
    require_distinct(scenarios)

    def read(label: Hashable, truth: Any) -> Scenario:
        if isinstance(truth, Restricted):
            whole = read(label, truth.scenario)
            return _cut(borrowing.model, whole, quantity, claim, truth.claim_holds)
        if isinstance(truth, Scenario):
            return truth
        return _read(model, borrowing, label, truth, seed)

    return [read(label, truth) for label, truth in scenarios.items()]


def _cut(
    model: Model, scenario: Scenario, quantity: Sequence[Graph], claim: Any, holds: bool
) -> Scenario:
    """Keep the draws under which the claim holds, or those under which it does not."""
    parsed = read_claim(claim, "the quantity") if len(quantity) == 1 else None
    if parsed is None:
        raise ValueError(
            f"Scenario {scenario.label!r} is restricted, which needs one quantity and a claim."
        )
    require_complete(model, scenario, quantity)
    kept = parsed.truly_holds(scenario.evaluate(model, quantity[0], scenario.size)) == holds
    if kept.sum() < (_FEWEST_KEPT if scenario.is_drawn else 1):
        raise ValueError(
            f"Only {kept.sum()} draws of scenario {scenario.label!r} make the claim "
            f"{str(holds).lower()}. Give a sampling prior with more mass there."
        )
    values = {n: v[kept] if len(v) > 1 else v for n, v in scenario.values.items()}
    return replace(scenario, values=values, claim_holds=holds)


def _read(model: Model, borrowing: Borrowing, label: Hashable, truth: Any, seed: int) -> Scenario:
    root = borrowing.model
    known = {v.name: v for v in [*root.free_RVs, *root.deterministics]}
    known = {name: v for name, v in known.items() if v not in borrowing.discount_variables}
    truth = _by_name(root, known, truth)
    if not isinstance(truth, Mapping):
        raise TypeError(f"Scenario {label!r} must be a dict of true values, or a Dataset of draws.")
    names = tuple(full_name(model, name) for name in truth)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"Scenario {label!r} names {listed(unknown)}, which is not a parameter. Choose from: "
            f"{listed(known)}."
        )
    if idle := [name for name in names if not _can_matter(root, known[name])]:
        raise ValueError(
            f"Scenario {label!r} names {listed(idle)}, which belongs to the history alone. That "
            "is the same in every trial, so leave it out."
        )
    dists = {name: value for name, value in truth.items() if hasattr(value, "owner")}
    drawn = _drawn(label, dists, truth, seed)
    values = {
        name: _as_draws(f"{name!r} in scenario {label!r}", root, full, value, drawn.get(name))
        for (name, value), full in zip(truth.items(), names, strict=True)
    }
    if len({len(draws) for draws in values.values()} - {1}) > 1:
        raise ValueError(
            f"The draws in scenario {label!r} differ in number. Give every parameter a point, or "
            f"the same number of draws; a distribution counts as {_DISTRIBUTION_DRAWS}."
        )
    scenario = Scenario(label, values, names, bool(drawn), dists)
    by_variable = dict(zip(scenario.variables(root), values.values(), strict=True))
    if outside := outside_support(root, by_variable):
        raise ValueError(
            f"Scenario {label!r} puts {listed(outside)} outside the support of its prior. Give a "
            "value that the model allows."
        )
    _require_consistent(root, scenario, by_variable)
    return scenario


def _by_name(model: Model, known: Mapping[str, Graph], truth: Any) -> Any:
    """Turn a container of pandas or xarray into a dict. Of a Dataset, take only what is needed."""
    if isinstance(truth, xr.DataArray):
        return truth if truth.name is None else {truth.name: truth}
    if isinstance(truth, pd.Series | pd.DataFrame):
        return dict(truth)
    if hasattr(truth, "to_dataset"):
        truth = truth.to_dataset()
    if not isinstance(truth, xr.Dataset):
        return truth
    present = [variable for name, variable in known.items() if name in truth]
    # A Deterministic is taken only where the parameters that it follows from are absent.
    needed = [v for v in present if v in model.free_RVs or _is_open(model, v, present)]
    return {v.name: truth[v.name] for v in needed if _can_matter(model, v)}


def _can_matter(model: Model, variable: Graph) -> bool:
    """A model that lists the parameters of its trial has no use for the history's own."""
    stated = [model[name] for name, _ in annotations_of(model).parameters]
    if not stated or annotations_of(model).plan is None:
        return True
    return set(reached([variable], model.free_RVs)) <= set(reached(stated, model.free_RVs))


def _drawn(
    label: Hashable, graphs: Mapping[str, Graph], truth: Mapping[str, Any], seed: int
) -> dict[str, Array]:
    """Draw the distributions. Those that share a random variable share its draws."""
    groups: list[tuple[list[str], set[Graph]]] = []
    for name, graph in graphs.items():
        used = [v for v in ancestors([graph]) if v.name and v.name in truth and v.name != name]
        if apart := [v.name for v in used if truth[v.name] is not v]:
            raise ValueError(
                f"In scenario {label!r}, {name!r} is written from the model's {listed(apart)}, "
                "which has a true value of its own. Write it from that value."
            )
        names = [name]
        generators = set(filter(is_rng, shared_inputs([graph])))
        linked = [(others, theirs) for others, theirs in groups if theirs & generators]
        for others, theirs in linked:
            groups.remove((others, theirs))
            names = others + names
            generators |= theirs
        groups.append((names, generators))
    rng = np.random.default_rng([seed, *str(label).encode()])
    drawn: dict[str, Array] = {}
    for names, _ in groups:
        forward = Forward([], [graphs[name] for name in names])
        rows = [forward.draw([], rng) for _ in range(_DISTRIBUTION_DRAWS)]
        drawn |= zip(names, map(np.array, zip(*rows, strict=True)), strict=True)
    return drawn


def _as_draws(what: str, model: Model, name: str, value: Any, drawn: Array | None) -> Array:
    """Give a true value its leading axis. `drawn` has its draws, if it is a distribution."""
    shape = shape_of(model, model.named_vars[name])
    if drawn is None:
        values = take_in(what, value, axes_of(model, name, shape), draws=True)
        given = values.shape
        if given in ((), shape):
            values = np.broadcast_to(values, shape)[None]
    else:
        values, given = drawn, drawn.shape[1:]
    if values.shape[1:] != shape or not len(values):
        raise ValueError(
            f"{what} has shape {given}. Give a point or a distribution of shape {shape}, or draws "
            "along one more, leading axis."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is masked, or not finite. Give a number.")
    return np.array(values, dtype=float)


def _is_open(model: Model, variable: Graph, given: Sequence[Graph]) -> bool:
    """Whether a Deterministic needs a random variable beyond the others that are given."""
    others = [each for each in given if each is not variable]
    return not set(reached([variable], [*others, *model.basic_RVs])) <= set(others)


def _require_consistent(model: Model, scenario: Scenario, values: Mapping[Graph, Array]) -> None:
    """Raise if a Deterministic is given together with its parents, and disagrees with them."""
    for variable, draws in values.items():
        if variable in model.deterministics and not _is_open(model, variable, list(values)):
            count = min(scenario.size, _DRAWS_CHECKED)
            formula = variable.owner.clone().outputs[variable.index]
            implied = scenario.evaluate(model, formula, count)
            if not np.allclose(implied, draws[:count], rtol=1e-3, atol=1e-6):
                raise ValueError(
                    f"Scenario {scenario.label!r} gives {variable.name!r} a value other than the "
                    f"one that follows from {listed(v.name for v in reached([formula], values))}. "
                    "Give one or the other."
                )


def require_complete(model: Model, scenario: Scenario, graphs: Sequence[Graph]) -> None:
    """Raise if the graphs need a parameter that the scenario leaves open."""
    given = scenario.variables(model)
    found = reached(graphs, list(dict.fromkeys([*given, *model.free_RVs])))
    if missing := [rv for rv in found if rv not in given]:
        shape = max((shape_of(model, rv) for rv in missing), key=len)
        example = f"pm.Normal.dist(0, 1, shape={shape})" if shape else "pm.Normal.dist(0, 1)"
        raise ValueError(
            f"Scenario {scenario.label!r} has no true value for {listed(v.name for v in missing)}, "
            "which the trial's outcomes or the quantity need. Add a point or, to draw it afresh "
            f"in each trial as random effects are, a distribution such as {example}."
        )
