"""A scenario that takes after the history."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Model
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.power_model import Borrowing, read_borrowing
from pymc_npp.model.reading.variables import needed_parameters

_EFFECTIVE_DRAWS = 20_000


@public_call
def like_history(model: Model, /, *, drift: float = 0, **values: Any) -> dict[str, Any]:
    """Make a scenario with each parameter at its posterior mean, given the history alone.

    That takes all the history at a0 = 1. The same model always gives the same scenario.

    Parameters
    ----------
    model : pm.Model
        One that borrows.
    drift : float
        Added to `Intercept`, and so to the current trial's linear predictor.
    **values
        True values in place of the history's, and for what it does not show, such as `effect`.
        An `effect` that is given holds for every patient: its interactions are 0 unless given too.
        Another slope or shape moves `Intercept`, so that the level stays the history's.

    Returns
    -------
    dict

    Examples
    --------
    >>> <borrowing>
    >>> round(float(npp.like_history(borrowing)["p"]), 2)
    0.21
    """
    borrowing = read_borrowing(model)
    drift = number_between("drift", drift, -np.inf, np.inf)
    root = borrowing.model
    annotations = annotations_of(root)
    # Where each true value comes from: some variables of the history, or a function.
    sources = dict(annotations.parameters)
    own = [*root.free_RVs, *root.deterministics]
    known = list(sources) or [v.name for v in own if v not in borrowing.discount_variables]
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"{listed(unknown)} is not a parameter. Choose from: {listed(known, 40)}.")
    sources = sources or {rv.name: [rv.name] for rv in borrowing.history.parameters}
    means = _means_given_the_history(borrowing, sources, is_stated=bool(annotations.parameters))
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
    if drift:
        if "Intercept" not in scenario:
            raise ValueError(
                "drift needs a parameter named Intercept. Give the moved value instead."
            )
        scenario["Intercept"] = scenario["Intercept"] + drift
    return scenario


def _means_given_the_history(
    borrowing: Borrowing, sources: Mapping[str, Any], is_stated: bool
) -> dict[str, Array]:
    """For each parameter that the history shows. One with several variables gets their mean."""
    history, root = borrowing.history, borrowing.model

    def is_shown(source: Any) -> bool:
        if callable(source) or not source:
            return False
        needed = needed_parameters(root, [root[name] for name in source])
        return set(needed) <= set(history.parameters)

    with studying(borrowing, "", DEFAULT_MAX_DRAWS, 0, False) as study:
        ones = np.ones(study.sources)
        explorer = study.explore("the history", study.history_target, ones, ones, _EFFECTIVE_DRAWS)
        draws = explorer.cover(ones[None])
    idle = [] if is_stated else _idle(study)
    shown = {name: each for name, each in sources.items() if is_shown(each) and name not in idle}
    variables = sorted({variable for each in shown.values() for variable in each})
    if not variables:
        return {}
    weights = draws.weights_at(ones)
    used = weights > 1e-12 * weights.max()
    found = history.space.evaluator([root[name] for name in variables])(draws.points[used])
    means = {n: np.tensordot(weights[used], v, 1) for n, v in zip(variables, found, strict=True)}
    return {name: np.mean([means[n] for n in each], axis=0) for name, each in shown.items()}


def _idle(study: Study) -> list[str]:
    """Parameters with an element that the historical rows multiply by zero."""
    history, target = study.borrowing.history, study.history_target
    _, with_history = target.at(np.ones(study.sources))(target.starts)
    _, without_history = target.at(np.zeros(study.sources))(target.starts)
    has_slope = (with_history - without_history).any(axis=0)
    read = reached(history.log_likelihoods, history.parameters)
    return [rv.name for rv in read if not has_slope[history.space.coordinates([rv])].all()]
