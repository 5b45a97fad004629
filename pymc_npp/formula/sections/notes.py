"""What the report says of a formula model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import pymc_npp.plots as plots
from pymc_npp.basics.types import Graph
from pymc_npp.formula.language.syntax import columns_of
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import Biases
from pymc_npp.formula.sections.between import between_note
from pymc_npp.formula.sections.bias import Bias, bias_note, effect_bias, level_bias
from pymc_npp.formula.sections.fit import Mix, fit_beside_data
from pymc_npp.formula.sections.published import published_note
from pymc_npp.formula.studies.baseline import baseline_table
from pymc_npp.formula.studies.columns import has_labels, is_blank
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData
from pymc_npp.formula.weighting.balance import Balance
from pymc_npp.plots.populations import balance_heights


def notes_of(
    parameters: Parameters,
    etas: Mapping[int, Graph],
    mixes: Sequence[Mix],
    biases: Biases,
    meanings: dict[str, str],
    balance: Balance | None,
) -> dict[str, Any]:
    """`etas` has each study's linear predictor, and `meanings` each estimand in words."""
    trial = parameters.trial
    if trial.arms:
        effect = f"the treatment's coefficient, a {trial.family.effect}"
        if sum(trial.request.treatment in term.columns for term in trial.design.terms) > 1:
            effect += (
                ", in a patient for whom all that interacts with it is 0 or at its first level"
            )
        meanings = meanings | {"effect": effect}
    parts = zip(("linear predictor", "effect"), biases, strict=True)
    biased = {data.name: part for part, data in parts if data is not None}
    estimand = partial(_estimand, _model_text(trial), biased, meanings, _problems(trial))
    histories = {
        "Published histories": published_note(parameters),
        "Differences between studies": between_note(parameters),
    }
    priors = partial(_priors, parameters.priors.words)
    if trial.studies[CURRENT].is_planned:
        planned = "This trial is only planned. With no outcomes, all figures are the prior's."
        return {
            "The model and the estimand": estimand,
            "Patients": [planned],
            **histories,
            "Priors": priors,
        }
    return {
        "The model and the estimand": estimand,
        "Patients": _patients(trial),
        "Baseline": _baseline(trial),
        "Balance": [] if balance is None else partial(_balance, balance),
        **histories,
        "Hidden bias": _hidden_bias(parameters, biases),
        "Priors": priors,
        "The fit beside the data": fit_beside_data(parameters, etas, mixes),
    }


def _hidden_bias(parameters: Parameters, biases: Biases) -> Any:
    family, borrows = parameters.trial.family, parameters.trial.request.borrows
    traced: list[Bias | str] = []
    if biases.level is not None and "Intercept" in parameters.separate:
        traced.append("Each study has an intercept of its own, which takes up any constant bias.")
    elif biases.level is not None and borrows:
        traced.append(level_bias(biases.level.name, family.ratio))
    if biases.effect is not None and borrows:
        traced.append(effect_bias(biases.effect.name, family.ratio))
    return partial(bias_note, traced, family.ratio, family.prior_scale(is_shared=True).unit)


def _model_text(trial: TrialData) -> str:
    text = f"The formula is {trial.formula.text}, as {trial.family.words}."
    if trial.arms:
        text += f" The control arm is {trial.arms[0]}."
    if trial.request.between:
        text += f" The studies may differ in {' and '.join(trial.request.between)}."
    if trial.request.separate:
        text += f" Each study has its own {', '.join(trial.request.separate)}. They share all else."
    if (horizon := trial.family.horizon) and not horizon_problem(trial):
        longest = trial.rows["y"][trial.rows["study"] == CURRENT].max()
        if horizon > longest:
            text += (
                f" The trial follows nobody beyond time {longest:g}. From there to the horizon, "
                "only the history informs the hazard, and without borrowing it is extrapolated."
            )
    return text


def horizon_problem(trial: TrialData) -> str | None:
    """A history reaches the trial's horizon only through a baseline that is shared and borrowed."""
    horizon, request = trial.family.horizon, trial.request
    if horizon is None or trial.studies[CURRENT].is_planned:
        return None
    baseline = trial.family.extras or ["Intercept"]
    is_borrowed = request.borrows and set(baseline).isdisjoint(trial.separate)
    rows = trial.rows_with_published if is_borrowed else trial.rows[trial.rows["study"] == CURRENT]
    if horizon <= rows["y"].max():
        return None
    return (
        f"The horizon {horizon:g} lies beyond the longest time"
        f"{'' if is_borrowed else ' of the current data'}, {rows['y'].max():g}, so the estimands "
        "there are extrapolated. Give an earlier one, in the unit of the times."
    )


def _problems(trial: TrialData) -> list[str]:
    found = [
        f"{finding} That spares the estimate at a0 = 0, but puts any that borrows in doubt."
        for finding in trial.doubts.harmless
    ]
    return [*found, *filter(None, [horizon_problem(trial)])]


def _estimand(
    model: str, biased: dict[str, str], meanings: dict[str, str], problems: list[str], asked: Any
) -> list[str]:
    """`biased` says what each pm.Data of a bias is added to."""
    asked.problems += problems
    for data, part in biased.items():
        if bias := float(asked.model[data].get_value()):
            model += f" The history's {part} is the trial's plus a bias of {bias:g}."
    name = str(asked.quantity).partition("[")[0]
    if name not in meanings:
        return [model]
    meaning = f"{name} is {meanings[name]}."
    if name not in ("effect", "hazard_ratio"):
        meaning += (
            " Each patient analysed in the current trial is predicted under both arms, and the "
            "predictions are averaged over those patients."
        )
    return [model, meaning]


def _patients(trial: TrialData) -> list[Any]:
    counts = {}
    is_weighted = (trial.rows["weight"] != 1).any()
    for _, _, title, rows in trial.by_study_and_arm():
        patients = trial.patients_of(rows)
        counts[title] = {"patients": int(patients.sum()), **trial.family.tallies(rows)}
        if is_weighted:
            counts[title]["weighted patients"] = patients @ rows["weight"][patients.index]
    parts: list[Any] = [pd.DataFrame(counts.values(), pd.Index(counts, name="study and arm"))]
    if len(trial.left_out):
        parts += ["These rows are left out:", trial.left_out]
    else:
        parts.append("No row is left out.")
    for name in columns_of(*trial.formula.outcomes):
        if count := is_blank(trial.table[name]).sum():
            parts.append(
                f"{count} rows have no value of {name}, and the formula gives them an outcome."
            )
    is_current = trial.rows["study"] == CURRENT
    for name in columns_of(*trial.formula.variables):
        column = trial.table[name].dropna()
        if has_labels(column) and name != trial.request.treatment and not is_current.all():
            for own, where in ((is_current, "the current trial"), (~is_current, "the history")):
                if alone := sorted(map(str, set(column[own]) - set(column[~own]))):
                    parts.append(f"Only {where} has {name} = {', '.join(alone)}.")
    return parts


def _baseline(trial: TrialData) -> list[Any]:
    read = columns_of(*trial.formula.variables, *trial.formula.offsets)
    covariates = trial.table[[name for name in read if name not in trial.placing]]
    groups = {title: trial.patients_of(rows) for _, _, title, rows in trial.by_study_and_arm()}
    vouched = [f"The analyst vouches for this: {finding}" for finding in trial.doubts.accepted]
    return [baseline_table(covariates, groups), *vouched]


def _balance(result: Balance, asked: Any) -> list[Any]:
    asked.problems += result.problems
    heights = balance_heights(result)
    figure = Figure(figsize=(6.8, sum(heights) + 0.9), layout="constrained")
    figure.set_label("Standardized differences, and the overlap of the propensity scores.")
    plots.balance(result, axes=figure.subplots(len(heights), height_ratios=heights))
    limits = (
        "The weights saw no outcome. They count as known, so no interval includes their error, nor "
        "any difference between the populations that the covariates do not show."
    )
    tables = [table for table in (result.table, result.strata) if table is not None]
    return [f"{result.conclusion} {limits}", *tables, figure]


def _priors(words: dict[str, str | None], asked: Any) -> list[Any]:
    texts = {name: text or f"{asked.priors[name]}, as given" for name, text in words.items()}
    return [
        "These are the initial priors, before any borrowing. A normal or a Student-t one has a "
        "centre and a scale. No default depends on the current outcomes.",
        pd.Series(texts, name="prior").rename_axis("parameter").to_frame(),
    ]
