"""The patients over whom a published summary is an average: the trial's, with its means.

The estimand thus stays the trial's. In a plan they are the pool of covariates, which is the same in
every simulated trial.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.formula.summaries.means import Mean, read_means
from pymc_npp.formula.summaries.placing import Placed
from pymc_npp.formula.summaries.weights import entropy_balanced, thinned
from pymc_npp.formula.trial import TrialData

_FEWEST_EFFECTIVE = 5  # patients of the trial, behind a reweighted arm
_NEGLIGIBLE = 1e-12  # a share


class Population(NamedTuple):
    matrix: Array  # rows of the design matrix, or for an effect the difference between two arms'
    offset: Array
    shares: Array
    means: Sequence[Mean] = ()
    unused: Sequence[str] = ()  # the names of what else was published
    worth: float = 1.0  # the effective share of the trial that is left after reweighting


def population_of(trial: TrialData, placed: Placed) -> Population:
    if not placed.summary.is_of_an_arm:
        return mean_contrast(trial, placed.arm)
    counts = trial.current_patients
    means, unused = read_means(trial, trial.table.loc[counts.index], placed)
    shares = (counts / counts.sum()).to_numpy()
    if not means:
        return patients_in(trial, placed.arm, placed.visit, shares)._replace(unused=unused)
    weights = _reweighted(shares, means, trial.studies[placed.study].name)
    worth = 1 / np.sum(weights**2 / shares)
    if worth < 0.5 and worth * counts.sum() < _FEWEST_EFFECTIVE:
        finding = (
            f"To reach the means of {trial.studies[placed.study].name}, the trial is reweighted "
            f"until it is worth {worth * counts.sum():.1f} patients."
        )
        remedy = "Check their units, or leave that study out."
        trial.doubts.settle([Doubt([c for each in means for c in each.columns], finding, remedy)])
    return patients_in(trial, placed.arm, placed.visit, weights)._replace(
        means=means, unused=unused, worth=worth
    )


def patients_in(trial: TrialData, arm: int, visit: Any, shares: Array) -> Population:
    """The trial's patients, if all had this arm, at this visit."""
    is_used = shares > _NEGLIGIBLE
    points = _rows_under(trial, arm, visit)[is_used]
    shares = shares[is_used] / shares[is_used].sum()
    if trial.family.is_linear:
        points, shares = (shares @ points)[None], np.ones(1)
    else:
        points, shares = thinned(points, shares)
    return Population(points[:, :-1], points[:, -1], shares)


def mean_contrast(trial: TrialData, arm: int) -> Population:
    """One arm less the control, in the mean of the trial's patients at the last visit."""
    change = _rows_under(trial, arm, trial.last_visit) - _rows_under(trial, 0, trial.last_visit)
    mean = np.average(change[:, :-1], axis=0, weights=trial.current_patients)
    return Population(mean[None], np.zeros(1), np.ones(1))


def _rows_under(trial: TrialData, arm: int, visit: Any) -> Array:
    """The design matrix, and last the offset, unless that is an exposure."""
    index = trial.current_patients.index
    offset = np.zeros(len(index)) if trial.family.has_exposure else trial.rows["offset"][index]
    return np.column_stack([trial.design_under(index, arm, visit), offset])


def _reweighted(shares: Array, means: Sequence[Mean], study: str) -> Array:
    values = np.column_stack([mean.values for mean in means])
    weights = entropy_balanced(values, shares, np.array([mean.published for mean in means]))
    if weights is not None:
        return weights
    outside = [m for m in means if not m.values.min() <= m.published <= m.values.max()]
    stated = [
        f"{m.name} = {m.published:g}, which in the trial is from {m.values.min():g} to "
        f"{m.values.max():g}"
        for m in outside or means
    ]
    raise ValueError(
        f"No reweighting of the trial reaches the means of {study}: {'; '.join(stated)}. Give "
        "each in the trial's unit and a share between 0 and 1, or leave that study out."
    )
