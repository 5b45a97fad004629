"""Write the estimands: predict each current patient under every arm, and average."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import Graph
from pymc_npp.formula.families.estimands import Arms, Estimand, Estimands, UnderArm
from pymc_npp.formula.model.inputs import Covariates, Inputs, mean_patients, under_each_arm
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import predictor
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData


class Written(NamedTuple):
    """The names of the model's estimands. The first two have each one's meaning."""

    contrasts: dict[str, str]
    levels: dict[str, str]
    by_subgroup: dict[str, dict[str, str]]  # by the name of the contrast, and then by column
    cut_offs: dict[str, list[float]]  # of a level that may not be reached, in each arm


def write_estimands(parameters: Parameters, inputs: Inputs) -> Written:
    trial, family = parameters.trial, parameters.trial.family
    written = Written({}, {}, {}, {})
    if not trial.arms:
        return written
    compared = _against_control(parameters, inputs.by_arm, inputs.shares)
    contrasts = [family.estimands(arms) for arms in compared]
    names = {}
    for stem, first in contrasts[0].items():
        names[stem] = _write(parameters, stem, [each[stem] for each in contrasts])
        written.contrasts[names[stem]] = first.meaning
    if family.visits is None:
        patients = [compared[0].control, *(arms.treated for arms in compared)]
        levels = [family.levels(each, _rows_of_arm(trial, k)) for k, each in enumerate(patients)]
    else:
        levels, by_visit = _by_visit(parameters)
        name = _write(parameters, f"{family.scale}_by_visit", by_visit)
        written.contrasts[name] = by_visit[0].meaning
    for stem, first in levels[0].items():
        name = _write(parameters, stem, [each[stem] for each in levels], has_control=True)
        written.levels[name] = first.meaning
        if np.isfinite(first.cut_off):
            written.cut_offs[name] = [each[stem].cut_off for each in levels]
    if trial.subgroups:
        written.by_subgroup.update({names[k]: v for k, v in _by_subgroup(parameters).items()})
    return written


def _write(
    parameters: Parameters,
    stem: str,
    by_arm: Sequence[Estimand],
    has_control: bool = False,
    subgroup_dims: tuple[str, ...] = (),
) -> str:
    """Return its name. Its dims are of the arm, of the subgroup, and then its own."""
    priors, axis = parameters.priors, by_arm[0].axis
    arm_dims = (priors.dim("arms", parameters.trial.arms),) if has_control else parameters.arm_dims
    dims = (*arm_dims, *subgroup_dims, *([priors.dim(*axis)] if axis else []))
    graph = pt.stack([each.graph for each in by_arm]) if arm_dims else by_arm[0].graph
    return str(pm.Deterministic(priors.beside_terms(stem), graph, dims=dims or None).name)


def _rows_of_arm(trial: TrialData, arm: int) -> pd.DataFrame:
    """The trial's own or, if its controls are all external, theirs."""
    rows = trial.rows_with_published
    rows = rows[rows["arm"] == arm]
    own = rows[rows["study"] == CURRENT]
    return own if len(own) else rows


def _against_control(
    parameters: Parameters, by_arm: Sequence[Covariates], shares: Graph
) -> list[Arms]:
    """`shares` has a row for each patient, and may have a column for each subgroup."""
    trial, (untreated, *treated) = parameters.trial, by_arm
    subgroups = shares.shape[1:] if shares.ndim > 1 else ()
    of_controls, _ = untreated.split(parameters)
    eta = predictor(parameters, CURRENT, of_controls)
    has_covariates = not all(t.columns <= set(trial.placing) for t in parameters.terms.values())
    if not (has_covariates or untreated.sites or untreated.offset is not None):
        # All the patients are alike, so one stands for them.
        shares = np.ones((1, *subgroups))
    elif eta.type.shape == (1,):
        eta += pt.zeros_like(shares[:, 0] if subgroups else shares)
    offset = 0.0 if untreated.offset is None else untreated.offset
    control = UnderArm(eta, offset, parameters.own_extras(CURRENT, of_controls.terms), shares)
    found = []
    for arm, own in enumerate(treated):
        _, of_treatment = own.split(parameters)
        change = predictor(parameters, CURRENT, of_treatment)
        is_constant = list(of_treatment.terms) == ["effect"] and not of_treatment.sites
        difference = change[0] if is_constant else pt.dot(change, shares)
        if is_constant and subgroups:
            difference += np.zeros(subgroups)
        if periods := trial.family.periods:
            effects = parameters.effect(CURRENT).reshape((-1, len(periods)))[arm]
            difference += pt.shape_padright(effects - effects[0], len(subgroups))
        patients = UnderArm(eta + change, offset, parameters.own_extras(CURRENT, own.terms), shares)
        found.append(Arms(control, patients, difference, is_constant))
    return found


def _by_visit(parameters: Parameters) -> tuple[list[Estimands], list[Estimand]]:
    """Each arm's mean, and each treated arm's difference. The mean patient has the mean outcome."""
    trial, family = parameters.trial, parameters.trial.family
    assert family.visits is not None
    covariates = mean_patients(parameters)
    eta = predictor(parameters, CURRENT, covariates) + covariates.offset
    means = eta.reshape((len(trial.arms), len(family.visits)))
    axis = str(family.visits.name), list(family.visits)
    words = "the mean outcome at each visit"
    levels = [
        {str(family.level_estimand): Estimand(means[arm], words, axis)}
        for arm in range(len(trial.arms))
    ]
    words += " if treated, less that under control"
    return levels, [Estimand(means[k] - means[0], words, axis) for k in range(1, len(trial.arms))]


def _by_subgroup(parameters: Parameters) -> dict[str, dict[str, str]]:
    """All the columns' subgroups are averaged over at once, and then handed out."""
    trial = parameters.trial
    flags = pd.concat({k: pd.get_dummies(v) for k, v in trial.subgroups.items()}, axis=1)
    counts = flags.to_numpy(float) * trial.current_patients.to_numpy()[:, None]
    compared = _against_control(parameters, under_each_arm(parameters), counts / counts.sum(axis=0))
    contrasts = [trial.family.estimands(arms) for arms in compared]
    names: dict[str, dict[str, str]] = {stem: {} for stem in contrasts[0]}
    for column, subgroups in trial.subgroups.items():
        at = np.flatnonzero(flags.columns.get_level_values(0) == column)
        dim = parameters.priors.dim(f"{column}_subgroup", list(subgroups.cat.categories))
        for stem in names:
            own = [each[stem]._replace(graph=each[stem].graph.T[at]) for each in contrasts]
            name = _write(parameters, f"{stem}_by_{column}", own, subgroup_dims=(dim,))
            names[stem][column] = name
    return names
