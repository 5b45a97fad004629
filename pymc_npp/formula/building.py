"""From a formula and data frames to a PyMC model."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.process import public_call
from pymc_npp.borrowing.borrow import borrow
from pymc_npp.formula.follow_up import require_followed_up
from pymc_npp.formula.model.estimands import write_estimands
from pymc_npp.formula.model.inputs import real_inputs
from pymc_npp.formula.model.overall import write_overall_baseline
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.scenarios import Implied, scenario_sources
from pymc_npp.formula.model.writing import Biases, write_study, write_summary
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.planning.inputs import planned_inputs
from pymc_npp.formula.planning.stand_in import stand_in
from pymc_npp.formula.reading import read_trial
from pymc_npp.formula.request import Request, read_request
from pymc_npp.formula.sections.notes import notes_of
from pymc_npp.formula.studies.arms import require_patients_in_arms
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.summaries.frames import history_frame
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
    between: str | Sequence[str] | Mapping[str, Any] = (),
    priors: Any = None,
    default_priors: str = "vague",
    balance: Balance | None = None,
    by: str | Sequence[str] = (),
    horizon: float | Sequence[float] | None = None,
    breaks: Sequence[float] | None = None,
    effect_breaks: Sequence[float] | None = None,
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
    historical : data frame or one of `published`, or a dict of them by label, optional
        One without the treatment column is all controls. A list of published ones is one study.
    family : str
        "gaussian", "bernoulli", "binomial", "ordinal", "poisson", "negativebinomial", "weibull",
        "piecewise", "lognormal" or "mmrm".
    treatment : str, optional
        The column of arms. Its coefficient is `effect`, and the model gets the family's estimands.
    control : optional
        The control arm. 0 or False needs no naming.
    separate : str or list of str
        The parameters of which each study has its own, such as "Intercept", "sigma" or "baseline".
    between : str, list or dict
        "Intercept", "effect" or both, which are then normal about a common mean from study to
        study. A dict gives the sd of each, as a number or a ``.dist()``. a0 is then 1 by default,
        and one a0 serves all the histories unless it is a dict.
    priors : dict or distribution, optional
        A ``.dist()`` by name, or one for all the coefficients as the formula writes them.
    default_priors : {"vague", "weakly_informative"}
        For the other parameters. Both follow the units of the data, and never look at the current
        outcomes. The second keeps every parameter near the history's scale, and so shrinks.
    balance : Balance, optional
        Weights for the historical rows, from `balance` on the same frames.
    by : str or list of str
        Columns of subgroups, over whose patients each estimand is also averaged. They do not change
        the model: for an effect that may differ, write ``arm * sex`` or ``(arm | region)``.
    horizon : float or list of float, optional
        The time of the survival and the restricted mean. A list gives them a dim.
    breaks : list of float, optional
        Between the pieces. By default they share out the history's events.
    effect_breaks : list of float, optional
        Times at which the effect changes, for "piecewise". Each is a break too.
    subject, visit : str, optional
        The columns that place each row of repeated measures.
    vouch : str or list of str
        Columns that are right as they stand, though they look suspect and would be refused.
        "horizon" allows one beyond the follow-up.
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
        between=between,
        by=by,
        horizon=horizon,
        breaks=breaks,
        effect_breaks=effect_breaks,
        subject=subject,
        visit=visit,
    )
    plan = data if isinstance(data, Planned) else None
    histories = Studies.histories(historical, partial(history_frame, request))
    trial = _read(request, data, histories, balance)
    with pm.Model(model=None) as model:
        names = _write(trial, plan, priors, balance)
    if historical is None:
        return model
    is_one = False
    if request.between:
        if options.get("a0") is None and options.get("normalizer") is None:
            options["a0"] = 1.0
        is_by_source = isinstance(
            options.get("a0"), Mapping | pd.Series | np.ndarray | list | tuple
        )
        is_one = not (is_by_source or options.get("ordered"))
    return borrow(model, _sources(trial, names, balance is not None, is_one), **options)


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
        arms = trial.table[request.treatment]
        published = {p.row: trial.arms[p.arm] for p in trial.published if p.summary.is_of_an_arm}
        published_arms = pd.Series(published, dtype=arms.dtype, name=arms.name)
        require_patients_in_arms(pd.concat([arms, published_arms]), trial.studies)
    require_followed_up(trial, data if isinstance(data, Planned) else None)
    if balance is None:
        return trial
    return replace(trial, rows=trial.rows.assign(weight=row_weights(balance, trial)))


def _write(trial: TrialData, plan: Planned | None, priors: Any, balance: Any) -> list[list[str]]:
    """Fill the model that is open. Return the names of each study's likelihoods."""
    parameters = Parameters(trial, priors)
    biases = Biases.written(parameters)
    write_overall_baseline(parameters, biases)
    simulator = None
    if plan is None:
        inputs = {CURRENT: real_inputs(parameters, CURRENT)}
    else:
        simulator, current = planned_inputs(parameters, plan)
        inputs = {CURRENT: current}
    frames = [k for k in range(1, len(trial.studies)) if trial.studies[k].is_real]
    inputs |= {study: real_inputs(parameters, study) for study in frames}
    labels = trial.studies.labels
    stems = [
        "current",
        *([f"historical_{label}" for label in labels] if labels else ["historical"]),
    ]
    names: list[list[str]] = [[] for _ in trial.studies]
    patients = {}
    etas = {}
    for study, own in inputs.items():
        name = parameters.priors.unused(stems[study])
        names[study].append(name)
        etas[study] = write_study(name, parameters, study, own, biases)
        if trial.scores_patients and own.outcome.totals is None:
            patients[name] = 1.0
    mixes = []
    for placed, population in zip(trial.published, parameters.populations, strict=True):
        is_alone = len(trial.studies[placed.study].summaries) == 1
        stem = stems[placed.study] + ("" if is_alone else f"_{len(names[placed.study]) + 1}")
        name = parameters.priors.unused(stem)
        names[placed.study].append(name)
        mixes.append(write_summary(name, parameters, placed, population, biases))
        if np.isfinite(placed.summary.n):
            patients[name] = 1.0 if placed.summary.has_patients else placed.summary.n
    estimands = write_estimands(parameters, inputs[CURRENT])
    potentials = [each.name for each in pm.modelcontext(None).potentials]
    annotate(
        patients=patients,
        potentials={name: "current" for name in names[CURRENT] if name in potentials},
        notes=notes_of(parameters, inputs[CURRENT], etas, mixes, biases, estimands, balance),
        parameters=scenario_sources(parameters),
        implied=Implied.of(parameters),
        level=next(iter(estimands.levels), None) if trial.family.level_estimand else None,
        plan=simulator,
        cut_offs=estimands.cut_offs,
    )
    return names


def _sources(trial: TrialData, names: list[list[str]], is_weighted: bool, is_one: bool) -> Any:
    """The histories as `borrow` takes them: each by its label, or all as one."""
    sources = []
    for study in range(1, len(trial.studies)):
        has_weights = is_weighted and trial.studies[study].is_real
        sources.append([_weighted(trial, study, n) if has_weights else n for n in names[study]])
    if is_one or trial.studies.labels is None:
        return [part for source in sources for part in source]
    return dict(zip(trial.studies.labels, sources, strict=True))


def _weighted(trial: TrialData, study: int, name: str) -> Any:
    """A history's likelihood, with the weight of each of its patients."""
    own = trial.rows[trial.rows["study"] == study]
    weights = (own.drop_duplicates("patient") if trial.scores_patients else own)["weight"]
    return rows(name, np.ones(len(weights), dtype=bool), weights=weights)
