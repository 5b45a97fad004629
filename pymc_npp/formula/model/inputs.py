"""What the model reads of one study. A real one gives arrays, and a planned one pm.Data."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Outcome
from pymc_npp.formula.model.parameters import Parameters, Sites
from pymc_npp.formula.studies.frames import CURRENT


class Covariates(NamedTuple):
    """Of some rows. A term that is the same in all of them may have a single row."""

    terms: dict[str, Graph]  # the columns of each, by the key of its parameter
    # For each row, the position of its site, or else a flag for every site.
    sites: list[tuple[Sites, Graph]]
    offset: Graph | None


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
    covariates = _covariates(parameters, study, positions, trial.design.matrix[positions])
    given = {name: rows[name].to_numpy() for name in ("event", "n") if name in rows}
    labels = trial.family.visits
    visits = _rows_by_visit(rows, len(labels)) if labels is not None else None
    outcome = Outcome(rows["y"].to_numpy(), given.get("event"), given.get("n"), visits)
    if study != CURRENT or not trial.arms:
        return Inputs(covariates, outcome, [], None)
    patients = trial.current_patients.to_numpy()
    by_arm = [_under_arm(parameters, arm) for arm in range(len(trial.arms))]
    return Inputs(covariates, outcome, by_arm, patients / patients.sum())


def columns_by_term(parameters: Parameters, study: int, matrix: Array) -> dict[str, Array]:
    """It makes their coefficients. A study that has none of a term needs no coefficient for it."""
    terms = {k: matrix[:, t.at] for k, t in parameters.terms.items() if matrix[:, t.at].any()}
    parameters.make(terms, study)
    return terms


def _covariates(parameters: Parameters, study: int, positions: Array, matrix: Array) -> Covariates:
    trial = parameters.trial
    terms = columns_by_term(parameters, study, matrix)
    sites = [
        (
            each,
            pd.Index(each.levels).get_indexer(
                trial.table[each.group].iloc[positions].astype(object)
            ),
        )
        for each in parameters.sites(study)
    ]
    offset = trial.rows["offset"].to_numpy()[positions] if trial.formula.offsets else None
    return Covariates(terms, sites, offset)


def _rows_by_visit(rows: pd.DataFrame, count: int) -> Array:
    patients = pd.factorize(rows["patient"])[0]
    found = np.full((patients.max() + 1, count), -1)
    found[patients, rows["visit"].to_numpy(int)] = np.arange(len(rows))
    return found


def _under_arm(parameters: Parameters, arm: int) -> Covariates:
    trial = parameters.trial
    index = trial.current_patients.index
    matrix = trial.design_under(index, arm, trial.last_visit)
    covariates = _covariates(parameters, CURRENT, trial.rows.index.get_indexer(index), matrix)
    for key, columns in covariates.terms.items():
        if parameters.terms[key].columns <= set(trial.placing):
            covariates.terms[key] = columns[:1]
    return covariates
