"""What the report says of a formula model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.basics.types import Graph
from pymc_npp.formula.model.estimands import Written
from pymc_npp.formula.model.inputs import Inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import Biases, Mix
from pymc_npp.formula.sections.between import between_note
from pymc_npp.formula.sections.bias import Bias, bias_note, effect_bias, level_bias
from pymc_npp.formula.sections.fit import fit_notes
from pymc_npp.formula.sections.hazards import hazards_note
from pymc_npp.formula.sections.patients import baseline_note, patients_note
from pymc_npp.formula.sections.published import published_note
from pymc_npp.formula.sections.results import arms_note, coefficients_note, estimands_note
from pymc_npp.formula.sections.subgroups import subgroups_note
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData
from pymc_npp.formula.weighting.balance import Balance
from pymc_npp.plots.populations import balance_heights
from pymc_npp.results.chapters import Picture


def notes_of(
    parameters: Parameters,
    current: Inputs,
    etas: Mapping[int, Graph],
    mixes: Sequence[Mix],
    biases: Biases,
    estimands: Written,
    balance: Balance | None,
) -> dict[tuple[str, str], Any]:
    """By their places and titles. `etas` has each study's linear predictor."""
    trial = parameters.trial
    meanings = estimands.contrasts | estimands.levels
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
    notes: dict[tuple[str, str], Any] = {
        ("question", "The model and the estimand"): estimand,
        ("result", "Parameters"): [],  # the coefficients stand for them
        ("borrowed", "Published histories"): published_note(parameters),
        ("borrowed", "Differences between studies"): between_note(parameters),
        ("record", "Priors"): partial(_priors, parameters.priors.words, _titles(parameters)),
    }
    if trial.studies[CURRENT].is_planned:
        planned = "This trial is only planned. With no outcomes, all figures are the prior's."
        return notes | {("patients", "Patients"): [planned]}
    return notes | {
        ("patients", "Patients"): patients_note(trial),
        ("patients", "Baseline"): baseline_note(trial),
        ("patients", "Balance"): [] if balance is None else partial(_balance, balance),
        ("arms", "Arms"): arms_note(parameters, estimands),
        ("result", "Other estimands"): estimands_note(estimands),
        ("result", "Subgroups"): subgroups_note(parameters, current, estimands),
        ("result", "Coefficients"): coefficients_note(parameters),
        ("trust", "Hidden bias"): _hidden_bias(parameters, biases),
        ("trust", "Proportional hazards"): hazards_note(trial),
        **fit_notes(parameters, etas, mixes),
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
        text += f" The control arm is “{trial.arm_title(0)}”."
    if trial.request.between:
        text += f" The studies may differ in {' and '.join(trial.request.between)}."
    if trial.request.separate:
        text += f" Each study has its own {', '.join(trial.request.separate)}. They share all else."
    if trial.family.strata:
        text += " Each stratum has a baseline of its own."
    longest = trial.rows["y"][trial.rows["study"] == CURRENT].max()
    if max(trial.family.horizons, default=0) > longest:
        text += (
            f" The trial follows nobody beyond time {longest:g}, so without borrowing its hazard "
            "is extrapolated from there to the horizon."
        )
    return text


def _problems(trial: TrialData) -> list[str]:
    return [
        f"{finding} That spares the estimate at a0 = 0, but puts any that borrows in doubt."
        for finding in trial.doubts.harmless
    ]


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
    if name != "effect" and "for the same covariates" not in meaning:
        meaning += (
            " Each patient analysed in the current trial is predicted under each arm, and the "
            "predictions are averaged over those patients."
        )
    return [model, meaning]


def _balance(result: Balance, asked: Any) -> list[Any]:
    asked.problems += result.problems
    caption = "Standardized differences, and the overlap of the propensity scores."
    draw = partial(_draw_balance, result)
    figure = Picture("balance", caption, draw, balance_heights(result), shares_x=False)
    limits = (
        "The weights saw no outcome. They count as known, so no interval includes their error, nor "
        "any difference between the populations that the covariates do not show."
    )
    tables = [table for table in (result.table, result.strata) if table is not None]
    return [f"{result.conclusion} {limits}", *tables, figure]


def _draw_balance(result: Balance, axes: Sequence[Any]) -> None:
    plots.balance(result, axes=axes)


def _titles(parameters: Parameters) -> dict[str, str]:
    """What a reader calls each parameter whose name is one of ours."""
    treatment = parameters.trial.request.treatment
    terms = {
        name: parameters.terms[key].name
        for (key, owner), name in parameters.names.items()
        if key in parameters.terms and owner == CURRENT
    }
    return terms | {"effect": f"the effect of {treatment}"} | parameters.priors.titles


def _priors(words: dict[str, str | None], titles: dict[str, str], asked: Any) -> list[Any]:
    texts = [text or f"{asked.priors[name]}, as given" for name, text in words.items()]
    index = pd.Index([titles.get(name, name) for name in words], name="parameter")
    return [
        "These are the initial priors, before any borrowing. A normal or a Student-t one has a "
        "centre and a scale. No default depends on the current outcomes.",
        pd.DataFrame({"prior": texts}, index),
    ]
