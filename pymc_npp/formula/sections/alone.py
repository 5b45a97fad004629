"""The effect in a subgroup by its own patients alone, in any family.

Each arm of the subgroup, at each visit, gets a shift of the predictor that it would have under
control. Those shifts maximize the trial's likelihood, and the effect is the difference of two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import optimize

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Family, Outcome
from pymc_npp.formula.model.inputs import Inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import predictor
from pymc_npp.formula.studies.frames import CURRENT

_DRAWS = 300
_STEP = 1e-4  # of a difference, in the predictor's unit
# With no events in an arm, the maximum runs off, and the information there all but vanishes.
_LEAST_INFORMATION = 1e-3

# From the predictor of every row, the log likelihood and its slope in each.
Likelihood = Callable[[Array], tuple[float, Array]]


class OwnPatients(NamedTuple):
    family: Family
    outcome: Outcome
    eta: Graph  # of each current row, under control
    extras: dict[str, Graph]
    in_stratum: Array | None
    cells: Array  # each row's arm and visit, as one number
    last_cells: Array  # that of each arm at the last visit

    @classmethod
    def of(cls, parameters: Parameters, inputs: Inputs) -> "OwnPatients":
        trial = parameters.trial
        rows = trial.rows[trial.rows["study"] == CURRENT]
        untreated, _ = inputs.covariates.split(parameters)
        eta = predictor(parameters, CURRENT, untreated) + rows["offset"].to_numpy()
        visits = 1 if trial.family.visits is None else len(trial.family.visits)
        cells = (rows["arm"].astype(int) * visits + rows.get("visit", 0)).to_numpy()
        in_stratum = None if trial.strata is None else untreated.terms.get(trial.strata.name)
        last_cells = np.arange(1, len(trial.arms) + 1) * visits - 1
        return cls(
            trial.family,
            inputs.outcome,
            eta,
            parameters.extras(CURRENT),
            in_stratum,
            cells,
            last_cells,
        )

    def at_estimates(self, asked: Any) -> Callable[[Array], Array]:
        """From flags of some rows, to each treated arm's effect and its standard error."""
        draws = asked.evaluate([self.eta, *self.extras.values()], _DRAWS)
        eta, *values = (each.mean(axis=0) for each in draws)
        extras = dict(zip(self.extras, map(pt.constant, values), strict=True))
        extras = self.family.of_patients(extras, self.in_stratum, None, None)
        shifted = pt.vector(shape=eta.shape, dtype="float64")
        total = self.family.log_likelihood(shifted, self.outcome, extras).sum()
        mode = pytensor.compile.Mode(linker="py", optimizer=None)
        likelihood = pytensor.function([shifted], [total, pt.grad(total, shifted)], mode=mode)
        # A normal outcome has no unit but its own spread.
        unit = float(np.std(self.outcome.y - eta)) if self.family.is_linear else 1.0
        return lambda flags: _effects(
            likelihood, eta, np.where(flags, self.cells, -1), self.last_cells, unit
        )


@np.errstate(all="ignore")
def _effects(
    likelihood: Likelihood, eta: Array, cells: Array, compared: Array, unit: float
) -> Array:
    """A row for each of the `compared` cells but the first. It is NaN if there is no maximum."""
    used = np.unique(cells[cells >= 0])
    columns = unit * (cells[:, None] == used)

    def falling(shifts: Array) -> tuple[float, Array]:
        height, slopes = likelihood(eta + columns @ shifts)
        return -float(height), -slopes @ columns

    def information(shifts: Array) -> Array:
        steps = _STEP * np.eye(len(used))
        changes = [falling(shifts + step)[1] - falling(shifts - step)[1] for step in steps]
        return np.array(changes) / (2 * _STEP)

    start = np.zeros(len(used))
    options = {"gtol": 1e-5, "max_trust_radius": 1e6}
    best = optimize.minimize(
        falling, start, jac=True, hess=information, method="trust-exact", options=options
    ).x
    known = information(best)
    is_bounded = np.diag(known) > _LEAST_INFORMATION
    covariance = np.linalg.pinv(known)
    found = np.full((len(compared) - 1, 2), np.nan)
    for position, cell in enumerate(compared[1:]):
        contrast = 1.0 * (used == cell) - (used == compared[0])
        if np.count_nonzero(contrast * is_bounded) == 2:
            found[position] = contrast @ best, np.sqrt(contrast @ covariance @ contrast)
    return unit * found
