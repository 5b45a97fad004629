"""Tell `like_history` where in the history each parameter of the current trial shows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT


def scenario_sources(parameters: Parameters) -> dict[str, Any]:
    """For each, the variables whose mean it takes, or a function that draws it."""
    found: dict[str, Any] = {
        name: _shown_by(parameters, key)
        for (key, owner), name in parameters.names.items()
        if owner == CURRENT
    }
    for sites in parameters.sites(CURRENT):
        name = sites.variable.name
        sd = None if sites.is_standard else sites.sd.name
        found[name] = [name] if sites.is_shared else partial(_new_sites, sd, len(sites.levels))
    return found


def _shown_by(parameters: Parameters, key: str) -> list[str]:
    trial = parameters.trial
    # A parameter that is no coefficient shows wherever the intercept does.
    columns = trial.design.matrix[:, parameters.terms.get(key, parameters.terms["Intercept"]).at]

    def shows(rows: Array) -> bool:
        return bool(columns[rows].any(axis=0).all())

    if key not in parameters.separate:
        return [parameters.names[key, CURRENT]] if shows(trial.rows["study"] != CURRENT) else []
    histories = range(1, len(trial.studies))
    return [parameters.names[key, k] for k in histories if shows(trial.positions_of(k))]


def _new_sites(sd: str | None, count: int, values: dict[str, Any]) -> Graph:
    return pm.Normal.dist(0, 1 if sd is None else values[sd], shape=count)


@dataclass(frozen=True)
class Implied:
    """What follows from the values that a user gives to `like_history`."""

    # The shape of each coefficient by which the effect differs between patients.
    interactions: dict[str, tuple[int, ...]]
    # How far each parameter moves the history's level: by the mean of its covariate, for a slope.
    levers: dict[str, pd.Series]

    @classmethod
    def of(cls, parameters: Parameters) -> "Implied":
        trial = parameters.trial
        model = pm.modelcontext(None)
        is_old = (trial.rows["study"] != CURRENT).to_numpy()
        patients = (trial.rows["weight"] * trial.rows.get("n", 1))[is_old].to_numpy()
        old = trial.design.matrix[is_old]
        interactions: dict[str, tuple[int, ...]] = {}
        levers = {k: pd.Series([v]) for k, v in trial.family.levers().items()}
        for key, term in parameters.terms.items():
            if key in ("Intercept", "effect") or (key, CURRENT) not in parameters.names:
                continue
            name = parameters.names[key, CURRENT]
            if trial.request.treatment in term.columns:
                interactions[name] = (len(term.at),) if model[name].ndim else ()
            elif patients.any() and trial.request.visit not in term.columns:
                means = np.average(old[:, term.at], axis=0, weights=patients)
                levers[name] = pd.Series(means, term.labels)
        return cls(interactions, levers)

    def __call__(self, given: Mapping[str, Any], history: Mapping[str, Array]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if "effect" in given:
            found = {name: np.zeros(shape)[()] for name, shape in self.interactions.items()}
        # Intercept is at age 0 and time 1, so it must move to keep the patients' level.
        for name in given:
            if name in self.levers and name in history and "Intercept" in history:
                lever = self.levers[name]
                move = _moved(lever, history[name]) - _moved(lever, given[name])
                found["Intercept"] = found.get("Intercept", history["Intercept"]) + move
        return found


def _moved(lever: pd.Series, value: Any) -> Any:
    """A value may be a point, draws or a distribution, and a vector may have labels."""
    if isinstance(value, Mapping | pd.Series) and len(lever) > 1:
        value = pd.Series(value).reindex(lever.index).to_numpy(float)
    if not hasattr(value, "owner"):
        value = np.asarray(value, dtype=float)
    if len(lever) == 1:
        return value * lever.iloc[0]
    return (value * lever.to_numpy()).sum(axis=-1)
