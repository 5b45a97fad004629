"""The true parameter values under which trials are simulated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.analysis.claims import read_claim
from pymc_npp.backend.forward import Forward
from pymc_npp.backend.graphs import Graph, interpret, reached, substitute
from pymc_npp.common import Array, listed
from pymc_npp.reading.history import full_name
from pymc_npp.reading.observed import shape_of
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.sources import as_floats
from pymc_npp.reading.space import outside_support
from pymc_npp.reading.variables import Model

# A sampling prior given as a distribution is held as this many of its draws.
_DISTRIBUTION_DRAWS = 20_000
_FEWEST_KEPT = 200


@dataclass(frozen=True, eq=False)
class Scenario:
    """Each value has a leading axis: of length one for a point, or else of joint draws."""

    label: Hashable
    values: dict[str, Array]  # by the names that the user gave
    full_names: tuple[str, ...]
    is_drawn: bool = False  # whether its draws stand for a distribution

    @property
    def size(self) -> int:
        return max(map(len, self.values.values()), default=1)

    def draw(self, rng: np.random.Generator) -> dict[str, Array]:
        index = rng.integers(self.size)
        return {name: values[index % len(values)].copy() for name, values in self.values.items()}


@dataclass(frozen=True)
class Restricted:
    """Made by `restrict`."""

    scenario: Any
    claim_holds: bool


def restrict(scenario: Any, to: str) -> Restricted:
    """Cut a sampling prior down to where a design's claim is false, or to where it is true.

    Parameters
    ----------
    scenario : dict or Dataset
        A sampling prior, as `operating_characteristics` takes it.
    to : {"null", "alternative"}
    """
    if to not in ("null", "alternative"):
        raise ValueError(f"to must be 'null' or 'alternative', not {to!r}.")
    return Restricted(scenario, to == "alternative")


def _cut(
    model: Model, scenario: Scenario, quantity: Sequence[Graph], claim: Any, holds: bool
) -> Scenario:
    if not quantity or (parsed := read_claim(claim, "the quantity")) is None:
        raise ValueError(
            f"Scenario {scenario.label!r} is restricted, which needs a quantity and a claim."
        )
    require_complete(model, scenario, quantity)
    given = {model.named_vars[name]: model.named_vars[name].type() for name in scenario.full_names}
    function = interpret(list(given.values()), substitute(quantity, dict(given)))
    draws = {
        name: np.broadcast_to(v, (scenario.size, *v.shape[1:]))
        for name, v in scenario.values.items()
    }
    kept = (
        parsed.holds(np.array([function(*row)[0] for row in zip(*draws.values(), strict=True)]))
        == holds
    )
    if kept.sum() < (_FEWEST_KEPT if scenario.is_drawn else 1):
        raise ValueError(
            f"Only {kept.sum()} draws of scenario {scenario.label!r} make the claim "
            f"{str(holds).lower()}. Give a sampling prior with more mass there."
        )
    return replace(
        scenario, values={n: v[kept] if len(v) > 1 else v for n, v in scenario.values.items()}
    )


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
    if len({str(label) for label in scenarios}) < len(scenarios):
        raise ValueError(f"The labels {listed(scenarios)} read alike. Make them differ as text.")
    found = []
    for label, truth in scenarios.items():
        if isinstance(truth, Restricted):
            whole = _read(model, borrowing, label, truth.scenario, seed)
            found.append(_cut(borrowing.model, whole, quantity, claim, truth.claim_holds))
        else:
            found.append(
                truth
                if isinstance(truth, Scenario)
                else _read(model, borrowing, label, truth, seed)
            )
    return found


def _read(model: Model, borrowing: Borrowing, label: Hashable, truth: Any, seed: int) -> Scenario:
    root = borrowing.model
    known = {v.name: v for v in [*root.free_RVs, *root.deterministics] if v is not borrowing.a0}
    if hasattr(truth, "to_dataset") and not isinstance(truth, xr.DataArray):
        truth = truth.to_dataset()
    if isinstance(truth, xr.Dataset):
        truth = {
            rv.name: truth[rv.name] for rv in root.free_RVs if rv.name in known and rv.name in truth
        }
    if not isinstance(truth, Mapping):
        raise TypeError(f"Scenario {label!r} must be a dict of true values, or a Dataset of draws.")
    names = tuple(full_name(model, name) for name in truth)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"Scenario {label!r} names {listed(unknown)}, which is not a parameter. Choose from: "
            f"{listed(known)}."
        )
    rng = np.random.default_rng([seed, *str(label).encode()])
    values = {
        name: _as_draws(f"{name!r} in scenario {label!r}", value, shape_of(root, known[full]), rng)
        for (name, value), full in zip(truth.items(), names, strict=True)
    }
    if len({len(draws) for draws in values.values()} - {1}) > 1:
        raise ValueError(
            f"The draws in scenario {label!r} differ in number. Give every parameter a point, or "
            f"the same number of draws; a distribution counts as {_DISTRIBUTION_DRAWS}."
        )
    if outside := outside_support(
        root, dict(zip(map(known.get, names), values.values(), strict=True))
    ):
        raise ValueError(
            f"Scenario {label!r} puts {listed(outside)} outside the support of its prior. Give a "
            "value that the model allows."
        )
    return Scenario(label, values, names, any(hasattr(v, "owner") for v in truth.values()))


def _as_draws(what: str, value: Any, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    if hasattr(value, "owner"):
        forward = Forward([], [value])
        values = np.array([forward.draw([], rng)[0] for _ in range(_DISTRIBUTION_DRAWS)])
    elif isinstance(value, xr.DataArray) and "draw" in value.dims:
        leading = [dim for dim in ("chain", "draw") if dim in value.dims]
        ordered = value.transpose(*leading, ...).to_numpy()
        values = ordered.reshape(-1, *ordered.shape[len(leading) :])
    else:
        values = as_floats(value, what)
        values = np.broadcast_to(values, shape)[None] if values.shape in ((), shape) else values
    if values.shape[1:] != shape or not len(values):
        raise ValueError(
            f"{what} has shape {np.shape(value) if values.size else (0,)}. Give a point of shape "
            f"{shape}, or draws along one more, leading axis."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is not finite. Give a number.")
    return np.asarray(values, dtype=float)


def require_complete(model: Model, scenario: Scenario, graphs: Sequence[Graph]) -> None:
    """Raise if the graphs need a parameter that the scenario leaves open."""
    given = [model.named_vars[name] for name in scenario.full_names]
    found = reached(graphs, list(dict.fromkeys([*given, *model.free_RVs])))
    if missing := [rv.name for rv in found if rv not in given]:
        raise ValueError(
            f"Scenario {scenario.label!r} has no true value for {listed(missing)}, which the "
            "trial's outcomes or the quantity need. Add it."
        )
