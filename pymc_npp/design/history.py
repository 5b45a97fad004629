"""A scenario that takes after the history."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Model
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.observed import shape_of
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
    stated = dict(annotations.parameters)
    variables = [*root.free_RVs, *root.deterministics]
    known = list(stated) or [v.name for v in variables if v not in borrowing.discount_variables]
    if unknown := [name for name in values if name not in known]:
        raise ValueError(f"{listed(unknown)} is not a parameter. Choose from: {listed(known, 40)}.")
    for name, effect in annotations.interactions:
        if effect in values:
            shape = shape_of(root, root[name])
            values.setdefault(name, np.zeros(shape) if shape else np.float64(0))

    # Each value that is not given is the mean of some variables, or a function of the other values.
    recipes = stated or {rv.name: [rv.name] for rv in borrowing.history.parameters}
    recipes = {name: recipe for name, recipe in recipes.items() if name not in values}
    averages = {name: recipe for name, recipe in recipes.items() if not callable(recipe)}
    functions = {name: recipe for name, recipe in recipes.items() if callable(recipe)}
    _refuse_unshown([name for name, parts in averages.items() if not _shows(borrowing, parts)])
    with studying(borrowing, "", DEFAULT_MAX_DRAWS, 0, False) as study:
        ones = np.ones(study.sources)
        explorer = study.explore("the history", study.history_target, ones, ones, _EFFECTIVE_DRAWS)
        draws = explorer.cover(ones[None])
    if not stated:
        _refuse_unshown([name for name in _idle(study) if name in recipes])
    needed = sorted({part for parts in averages.values() for part in parts})
    means = _posterior_means(borrowing, needed, draws.points, draws.weights_at(ones))
    scenario = dict(values)
    for name, parts in averages.items():
        scenario[name] = np.mean([means[part] for part in parts], axis=0)
    for name, function in functions.items():
        scenario[name] = function(scenario)
    if drift:
        if "Intercept" not in scenario:
            raise ValueError(
                "drift needs a parameter named Intercept. Give the moved value instead."
            )
        scenario["Intercept"] = scenario["Intercept"] + drift
    return scenario


def _shows(borrowing: Borrowing, names: Sequence[str]) -> bool:
    """Whether there are such variables, and they follow from the history's parameters alone."""
    model = borrowing.model
    needed = needed_parameters(model, [model[name] for name in names])
    return bool(names) and set(needed) <= set(borrowing.history.parameters)


def _posterior_means(
    borrowing: Borrowing, names: Sequence[str], points: Array, weights: Array
) -> dict[str, Array]:
    if not names:
        return {}
    used = weights > 1e-12 * weights.max()
    evaluate = borrowing.history.space.evaluator([borrowing.model[name] for name in names])
    means = [np.tensordot(weights[used], draws, 1) for draws in evaluate(points[used])]
    return dict(zip(names, means, strict=True))


def _refuse_unshown(lacking: list[str]) -> None:
    if lacking:
        raise ValueError(
            f"The history does not show all of {listed(lacking)}. Pass a true value by that name."
        )


def _idle(study: Study) -> list[str]:
    """Parameters with an element that the historical rows multiply by zero."""
    history, target = study.borrowing.history, study.history_target
    _, with_history = target.at(np.ones(study.sources))(target.starts)
    _, without_history = target.at(np.zeros(study.sources))(target.starts)
    has_slope = (with_history - without_history).any(axis=0)
    read = reached(history.log_likelihoods, history.parameters)
    return [rv.name for rv in read if not has_slope[history.space.coordinates([rv])].all()]
