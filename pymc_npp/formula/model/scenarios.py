"""Tell `like_history` where in the history each parameter of the current trial shows."""

from functools import partial
from typing import Any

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


def interactions_of(parameters: Parameters) -> dict[str, str]:
    """The coefficients by which the effect differs between patients."""
    treatment, names = parameters.trial.request.treatment, parameters.names
    return {
        names[key, CURRENT]: names["effect", CURRENT]
        for key, term in parameters.terms.items()
        if treatment in term.columns and key != "effect" and (key, CURRENT) in names
    }
