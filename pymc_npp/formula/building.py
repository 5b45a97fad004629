"""From a formula and data frames to a PyMC model."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.process import public_call
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.borrowing.borrow import borrow
from pymc_npp.formula.model.inputs import real_inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.scenarios import Implied, scenario_sources
from pymc_npp.formula.model.writing import add_estimands, write_study
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.inputs import planned_inputs
from pymc_npp.formula.planning.stand_in import stand_in
from pymc_npp.formula.reading import read_trial
from pymc_npp.formula.request import Request, read_request
from pymc_npp.formula.sections.notes import horizon_problem, notes_of
from pymc_npp.formula.studies.arms import require_patients_in_arms
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.trial import TrialData
from pymc_npp.formula.weighting.balance import Balance
from pymc_npp.formula.weighting.matching import row_weights
from pymc_npp.model.reading.annotations import annotate
from pymc_npp.model.reading.sources import rows


@public_call
def from_formula(
    formula: str,
    data: Any,
    historical: Any = None,
    *,
    family: str,
    treatment: str | None = None,
    control: Any = None,
    separate: str | Sequence[str] = (),
    priors: Any = None,
    default_priors: str = "vague",
    balance: Balance | None = None,
    horizon: float | None = None,
    breaks: Sequence[float] | None = None,
    subject: str | None = None,
    visit: str | None = None,
    vouch: str | Sequence[str] = (),
    **options: Any,
) -> pm.Model:
    """Write a trial's model from R's kind of formula, and borrow from its history.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(years, relapsed) ~ arm + ns(age, 3) + (1 | site)"``.
    data : data frame or Planned
        The current trial, from pandas, polars or R; or for a design, the result of `planned`.
    historical : data frame, or a dict of them by label, optional
        One without the treatment column is all controls.
    family : str
        "gaussian", "bernoulli", "binomial", "poisson", "negativebinomial", "weibull", "piecewise"
        or "mmrm".
    treatment : str, optional
        The column of arms. Its coefficient is `effect`, and the model gets the family's estimands.
    control : optional
        The control arm. 0 or False needs no naming.
    separate : str or list of str
        The parameters of which each study has its own, such as "Intercept", "sigma" or "baseline".
    priors : dict or distribution, optional
        A ``.dist()`` by name, or one for all the coefficients as the formula writes them.
    default_priors : {"vague", "weakly_informative"}
        For the other parameters. Both follow the units of the data, and never look at the current
        outcomes. The second keeps every parameter near the history's scale, and so shrinks.
    balance : Balance, optional
        Weights for the historical rows, from `balance` on the same frames.
    horizon : float, optional
        The time of `survival_difference` and `rmst_difference`.
    breaks : list of float, optional
        Between the pieces. By default they share out the history's events.
    subject, visit : str, optional
        The columns that place each row of repeated measures.
    vouch : str or list of str
        Columns that are right as they stand, though they look suspect and would be refused.
    **options
        Passed to `borrow`, as `a0` is.

    Returns
    -------
    pm.Model
        One that borrows, or without `historical` a plain one.

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> trial = pd.DataFrame({"arm": [0, 1], "cured": [12, 41], "others": [38, 59]})
    >>> registry = pd.DataFrame({"cured": [42], "others": [108]})
    >>> formula = "cbind(cured, others) ~ arm"
    >>> model = npp.from_formula(formula, trial, registry, family="binomial", treatment="arm")
    >>> report = npp.report(model, "risk_difference", claim="> 0")
    """
    if historical is None and (unused := options.keys() - {"random_seed", "progressbar"}):
        raise ValueError(
            f"With no history, there is no use for {listed(unused)}. Pass historical=."
        )
    request = read_request(
        formula,
        family,
        treatment,
        control,
        separate,
        vouch,
        default_priors,
        borrows=historical is not None and not _is_zero(options.get("a0")),
        horizon=horizon,
        breaks=breaks,
        subject=subject,
        visit=visit,
    )
    plan = data if isinstance(data, Planned) else None
    trial = _read(request, data, Studies.histories(historical), balance)
    with pm.Model(model=None) as model:
        names = _write(trial, plan, priors, balance)
    if historical is None:
        return model
    sources = [_source(trial, k, name) if balance else name for k, name in enumerate(names)][1:]
    labels = trial.studies.labels
    return borrow(
        model, dict(zip(labels, sources, strict=True)) if labels else sources[0], **options
    )


def _is_zero(a0: Any) -> bool:
    if isinstance(a0, Mapping):
        a0 = list(a0.values())
    each = a0 if isinstance(a0, list | tuple) else [a0]
    return all(isinstance(value, numbers.Real) and value == 0 for value in each)


def _read(request: Request, data: Any, histories: Studies, balance: Any) -> TrialData:
    if isinstance(data, Planned):
        current = stand_in(data, request, histories)
    else:
        current = StudyFrame.of(data, "the current data")
    trial = read_trial(request, histories.led_by(current))
    if request.treatment is not None:
        require_patients_in_arms(trial.table[request.treatment], trial.studies)
    if problem := horizon_problem(trial):
        warn_accuracy(problem, UserWarning)
    if balance is None:
        return trial
    return replace(trial, rows=trial.rows.assign(weight=row_weights(balance, trial)))


def _write(trial: TrialData, plan: Planned | None, priors: Any, balance: Any) -> list[str]:
    """Fill the model that is open. Return the name of each study's likelihood."""
    parameters = Parameters(trial, priors)
    labels = trial.studies.labels
    bias = pm.Data("bias", np.float64(0)) if len(trial.studies) > 1 else None
    simulator = None
    if plan is None:
        inputs = [real_inputs(parameters, CURRENT)]
    else:
        simulator, current = planned_inputs(parameters, plan)
        inputs = [current]
    inputs += [real_inputs(parameters, study) for study in range(1, len(trial.studies))]
    stems = [f"historical_{label}" for label in labels] if labels else ["historical"]
    names = []
    etas = []
    for study, (stem, own) in enumerate(zip(["current", *stems], inputs, strict=False)):
        names.append(parameters.priors.unused(stem))
        etas.append(write_study(names[-1], parameters, study, own, bias if study else None))
    meanings = add_estimands(parameters, inputs[CURRENT]) if trial.arms else {}
    potentials = [each.name for each in pm.modelcontext(None).potentials]
    by_patient = [n for n, own in zip(names, inputs, strict=True) if own.outcome.totals is None]
    annotate(
        patients=by_patient if trial.scores_patients else [],
        potentials={names[CURRENT]: "current"} if names[CURRENT] in potentials else {},
        notes=notes_of(parameters, etas, meanings, balance),
        parameters=scenario_sources(parameters),
        implied=Implied.of(parameters),
        plan=simulator,
    )
    return names


def _source(trial: TrialData, study: int, name: str) -> Any:
    """A history's likelihood, with the weight of each of its patients."""
    own = trial.rows[trial.rows["study"] == study]
    weights = (own.drop_duplicates("patient") if trial.scores_patients else own)["weight"]
    return rows(name, np.ones(len(weights), dtype=bool), weights=weights)
