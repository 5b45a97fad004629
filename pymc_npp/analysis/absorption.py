"""Do a model's own parameters take up any change in a pm.Data, and leave the quantity as it was?

A history with a level of its own does so with a constant bias. A curve over that bias is then flat
whatever the data are, and shows no robustness. Three things must all hold:

- Some change in the parameters keeps the quantity, and gives every row the log likelihood that a
  change in the pm.Data gives it.
- The prior hardly resists that change, as it does where random effects would have to move together.
- The posterior did not move. A prior that ties those parameters to the others would move it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_npp.analysis.quantity import Quantity
from pymc_npp.analysis.scores import unit_rows
from pymc_npp.analysis.study import Study
from pymc_npp.basics.types import Array, Graph

_STEP = 1e-4  # in posterior sds, or in spans of the pm.Data's values
_DRAWS = 200  # of the posterior, for its sds
_POINTS = 3  # of those draws, at all of which the change must be taken up
_MOST_SLOPES = 5_000_000  # beyond this, evenly spaced rows stand for all
_NEGLIGIBLE = 1e-6  # a singular value, beside the largest
_EXPLAINED = 1e-3  # a remainder, beside the largest slope or change
# A vague prior still pulls a little. As a share of the interval, this is a tenth of an sd.
_SLIGHT = 0.025
_FREE = 0.05  # the prior's curvature along the change, beside the likelihood's in the pm.Data
_CURVATURE_STEPS = 100


def is_flat(table: pd.DataFrame) -> bool:
    """Whether the median and the interval are the same in every row, within their errors."""
    slack = _SLIGHT * (table["upper"] - table["lower"]).min()
    for name in ("median", "lower", "upper"):
        margin = 3 * table[f"{name}_mcse"]
        if (table[name] - margin).max() > (table[name] + margin).min() + slack:
            return False
    return True


def absorbing_parameters(
    study: Study, quantity: Quantity, data: Graph, value: float, span: float
) -> tuple[str, ...]:
    """Name any parameters that take up a change in `data`, which `study` has at `value`."""
    borrowing, space = study.borrowing, study.full_prior.space
    draws, weighting = study.posterior_draws()
    points = study.rng.choice(draws.points, _DRAWS, p=weighting.weights).astype(float)
    steps = _STEP * np.r_[points.std(axis=0), span]
    terms = [*borrowing.current_terms, *(term.log_likelihood for term in borrowing.terms)]
    rows = space.evaluator(terms, [data])
    wanted = space.evaluator(quantity.graphs, [data])
    most_rows = max(1, _MOST_SLOPES // (len(steps) * len(terms)))

    def outputs(at: Array) -> Array:
        """The rows' log likelihoods, and last the quantity. `at` ends with the pm.Data's value."""
        arguments = at[None, :-1], np.array(at[-1], data.dtype)
        by_term = [each.ravel()[:: 1 + each.size // most_rows] for each in rows(*arguments)]
        return np.concatenate([*by_term, quantity.combine(wanted(*arguments))], axis=None)

    used = np.zeros(len(steps) - 1, dtype=bool)
    for point in points[:_POINTS]:
        change = _matching_change(_slopes(outputs, np.r_[point, value], steps))
        if change is None or _is_resisted(study, point, value, _CURVATURE_STEPS * steps, change):
            return ()
        used |= abs(change) > _EXPLAINED * abs(change).max()
    return tuple(rv.name for rv in space.parameters if used[space.coordinates([rv])].any())


def _is_resisted(study: Study, point: Array, value: float, steps: Array, change: Array) -> bool:
    """By second differences. The first term of the density is the prior, and the rest are data."""
    signs, second_difference = np.array([-1, 0, 1]), np.array([1, -2, 1])

    def terms(points: Array, data: float) -> Array:
        return study.density.evaluate(points, None, [np.array(data)])[0]

    prior = terms(point + np.outer(signs, change * steps[:-1]), value)[:, 0]
    likelihood = [terms(point[None], value + sign * steps[-1])[0, 1:].sum() for sign in signs]
    return bool(abs(second_difference @ prior) > _FREE * abs(second_difference @ likelihood))


@np.errstate(all="ignore")
def _slopes(outputs: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    return np.column_stack([outputs(at + step) - outputs(at - step) for step in np.diag(steps)])


def _matching_change(slopes: Array) -> Array | None:
    """The change in the parameters that does to every output what the last column does, if any."""
    data_moves_rows = slopes[:-1, -1].any()
    if not (np.isfinite(slopes).all() and data_moves_rows):
        return None
    # The span of the values is arbitrary, so it must not decide which rows count.
    stretch = np.linalg.norm(slopes[:-1, :-1]) / np.linalg.norm(slopes[:-1, -1])
    slopes[:, -1] *= stretch
    slopes = unit_rows(slopes)
    by_parameters, by_data = slopes[:, :-1], slopes[:, -1]
    change = np.linalg.lstsq(by_parameters, by_data, rcond=_NEGLIGIBLE)[0]
    is_matched = abs(by_parameters @ change - by_data).max() < _EXPLAINED * abs(by_data).max()
    return change / stretch if is_matched else None
