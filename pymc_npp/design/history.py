"""A scenario that takes after the history."""

from typing import Any

import numpy as np

from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Model
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.power_model import read_borrowing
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

    Returns
    -------
    dict

    Examples
    --------
    >>> <borrowing>
    >>> round(float(npp.like_history(borrowing)["p"]), 2)
    0.21
    """
    borrowing, drift = read_borrowing(model), number_between("drift", drift, -np.inf, np.inf)
    history, root = borrowing.history, borrowing.model
    stated = dict(annotations_of(root).parameters)
    own = [*root.free_RVs, *root.deterministics]
    known = list(stated) or [v.name for v in own if v not in borrowing.discount_variables]
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"{listed(unknown)} is not a parameter. Choose from: {listed(known, 40)}.")
    for name, effect in annotations_of(root).interactions:
        if effect in values:
            values.setdefault(name, np.zeros(shape_of(root, root[name]))[()])
    sources = stated or {rv.name: [rv.name] for rv in history.parameters}
    sources = {name: each for name, each in sources.items() if name not in values}
    names = sorted({name for each in sources.values() if not callable(each) for name in each})
    shown = [n for n in names if set(needed_parameters(root, [root[n]])) <= set(history.parameters)]
    _require_shown([n for n, v in sources.items() if not (callable(v) or (v and {*v} <= {*shown}))])
    with studying(borrowing, "", DEFAULT_MAX_DRAWS, 0, False) as study:
        ones = np.ones(study.sources)
        explorer = study.explore("the history", study.history_target, ones, ones, _EFFECTIVE_DRAWS)
        draws = explorer.cover(ones[None])
    _require_shown([name for name in _idle(study) if name in sources and not stated])
    weights = draws.weights_at(ones)
    used = weights > 1e-12 * weights.max()
    found = history.space.evaluator([root[n] for n in names])(draws.points[used]) if names else []
    means = {n: np.tensordot(weights[used], v, 1) for n, v in zip(names, found, strict=True)}
    scenario = dict(values)
    for name, each in sorted(sources.items(), key=lambda item: callable(item[1])):
        scenario[name] = each(scenario) if callable(each) else np.mean([means[n] for n in each], 0)
    if drift:
        if "Intercept" not in scenario:
            raise ValueError(
                "drift needs a parameter named Intercept. Give the moved value instead."
            )
        scenario["Intercept"] = scenario["Intercept"] + drift
    return scenario


def _require_shown(lacking: list[str]) -> None:
    if lacking:
        raise ValueError(
            f"The history does not show all of {listed(lacking)}. Pass a true value by that name."
        )


def _idle(study: Study) -> list[str]:
    """Parameters with an element that the historical rows multiply by zero."""
    history, target, ones = study.borrowing.history, study.history_target, np.ones(study.sources)
    pull = target.at(ones)(target.starts)[1] - target.at(0 * ones)(target.starts)[1]
    direct, at = reached(history.log_likelihoods, history.parameters), history.space.coordinates
    return [rv.name for rv in direct if not pull[:, at([rv])].any(axis=0).all()]
