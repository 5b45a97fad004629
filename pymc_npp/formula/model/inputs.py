"""What the model reads of one study. A real one gives arrays, and a planned one pm.Data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Outcome
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.sites import Sites
from pymc_npp.formula.studies.frames import CURRENT


class Covariates(NamedTuple):
    """Of some rows. A term that is the same in all of them may have a single row."""

    terms: dict[str, Graph]  # the columns of each, by the key of its parameter
    # For each row, the position of its site, or else a flag for every site.
    sites: list[tuple[Sites, Graph]]
    offset: Graph | None

    def split(self, parameters: Parameters) -> tuple["Covariates", "Covariates"]:
        """What the rows would have under control, and what the treatment adds to that."""
        treatment = parameters.trial.request.treatment
        added = {k: v for k, v in self.terms.items() if treatment in parameters.terms[k].columns}
        others = {key: columns for key, columns in self.terms.items() if key not in added}
        intercepts = [pair for pair in self.sites if not pair[0].layout.treated_arms]
        deviations = [pair for pair in self.sites if pair[0].layout.treated_arms]
        return Covariates(others, intercepts, self.offset), Covariates(added, deviations, None)


class Inputs(NamedTuple):
    covariates: Covariates
    outcome: Outcome
    # For the estimands: the current patients at the last visit, if all had one arm and then the
    # next, and each one's share of the trial.
    by_arm: list[Covariates]
    shares: Graph


def real_inputs(parameters: Parameters, study: int) -> Inputs:
    trial = parameters.trial
    positions = trial.positions_of(study)
    rows = trial.rows.iloc[positions]
    arms = rows["arm"].to_numpy()
    covariates = _covariates(parameters, study, positions, trial.design.matrix[positions], arms)
    given = {name: rows[name].to_numpy() for name in ("event", "n") if name in rows}
    labels = trial.family.visits
    visits = _rows_by_visit(rows, len(labels)) if labels is not None else None
    outcome = Outcome(rows["y"].to_numpy(), given.get("event"), given.get("n"), visits)
    if study != CURRENT or not trial.arms:
        return Inputs(covariates, outcome, [], None)
    patients = trial.current_patients.to_numpy()
    return Inputs(covariates, outcome, under_each_arm(parameters), patients / patients.sum())


def columns_by_term(parameters: Parameters, study: int, matrix: Array) -> dict[str, Array]:
    """It makes their coefficients. A study that has none of a term needs no coefficient for it."""
    terms = parameters.columns_in(matrix)
    parameters.make(terms, study)
    return terms


def _covariates(
    parameters: Parameters, study: int, positions: Array, matrix: Array, arms: Array
) -> Covariates:
    trial = parameters.trial
    terms = columns_by_term(parameters, study, matrix)
    sites = [
        (each, each.layout.places(trial.table[each.layout.group].iloc[positions], arms))
        for each in parameters.sites(study)
    ]
    offset = trial.rows["offset"].to_numpy()[positions] if trial.formula.offsets else None
    return Covariates(terms, sites, offset)


def _rows_by_visit(rows: pd.DataFrame, count: int) -> Array:
    patients = pd.factorize(rows["patient"])[0]
    found = np.full((patients.max() + 1, count), -1)
    found[patients, rows["visit"].to_numpy(int)] = np.arange(len(rows))
    return found


def under_each_arm(parameters: Parameters) -> list[Covariates]:
    """The trial's patients at the last visit. Those of a plan are its pool of covariates."""
    trial = parameters.trial
    index = trial.current_patients.index
    found = []
    for arm in range(len(trial.arms)):
        matrix = trial.design_under(index, arm, trial.last_visit)
        positions, arms = trial.rows.index.get_indexer(index), np.full(len(index), arm)
        covariates = _covariates(parameters, CURRENT, positions, matrix, arms)
        for key, columns in covariates.terms.items():
            if parameters.terms[key].columns <= set(trial.placing):
                covariates.terms[key] = columns[:1]
        found.append(covariates)
    return found


def mean_patients(parameters: Parameters) -> Covariates:
    """The mean of those patients, with a row for each visit of one arm, and then of the next."""
    trial = parameters.trial
    assert trial.family.visits is not None
    index = trial.current_patients.index
    shares = (trial.current_patients / trial.current_patients.sum()).to_numpy()
    cells = [(arm, visit) for arm in range(len(trial.arms)) for visit in trial.family.visits]
    matrix = np.array([shares @ trial.design_under(index, arm, visit) for arm, visit in cells])
    sites = []
    for each in parameters.sites(CURRENT):
        labels = trial.table[each.layout.group][index]
        flags = [shares @ each.layout.flags(labels, np.full(len(index), arm)) for arm, _ in cells]
        sites.append((each, np.array(flags)))
    offset = shares @ trial.rows["offset"][index].to_numpy()
    return Covariates(columns_by_term(parameters, CURRENT, matrix), sites, offset)
