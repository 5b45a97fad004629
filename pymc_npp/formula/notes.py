"""What the report says of a formula model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_npp.plots as plots
from pymc_npp.formula.balance import Balance
from pymc_npp.formula.bias import bias_note
from pymc_npp.formula.fit_check import fit_beside_data
from pymc_npp.formula.frames import CURRENT
from pymc_npp.formula.predictor import Predictor
from pymc_npp.formula.priors import Graph
from pymc_npp.formula.trial import Trial
from pymc_npp.plots.populations import balance_heights


def notes_of(
    predictor: Predictor,
    etas: Sequence[Graph] | None,
    meanings: dict[str, str],
    balance: Balance | None,
) -> dict[str, Any]:
    """`etas` has each study's linear predictor, or is None for a plan. `meanings` are in words."""
    trial = predictor.trial
    model = f"The formula is {trial.parsed.text}, as {trial.family.words}."
    if trial.arms:
        model += f" The control arm is {trial.arms[0]}."
        meanings = meanings | {"effect": f"the treatment's coefficient, a {trial.family.effect}"}
    if separate := ", ".join(predictor.separate):
        model += f" Each study has its own {separate}. They share all else."
    if etas is None:
        return {
            "The model and the estimand": partial(_estimand, model, meanings),
            "Patients": [
                "This trial is only planned. With no outcomes, all figures are the prior's."
            ],
            "Priors": partial(_priors, predictor.priors.words),
        }
    extras = [predictor.extras(study) for study in range(len(etas))]
    bias: Any = partial(bias_note, trial.family.ratio, trial.family.scale().unit)
    if predictor.is_separate("Intercept"):
        bias = ["Each study has an intercept of its own, which takes up any constant bias."]
    return {
        "The model and the estimand": partial(_estimand, model, meanings),
        "Patients": _patients(trial),
        "Balance": [] if balance is None else partial(_balance, balance),
        "Hidden bias": bias if len(etas) > 1 else [],
        "Priors": partial(_priors, predictor.priors.words),
        "The fit beside the data": fit_beside_data(trial, pm.modelcontext(None), etas, extras),
    }


def _estimand(model: str, meanings: dict[str, str], asked: Any) -> list[str]:
    if "bias" in asked.model.named_vars and (bias := float(asked.model["bias"].get_value())):
        model += f" The history's linear predictor is the trial's plus a bias of {bias:g}."
    name = str(asked.quantity).partition("[")[0]
    if name not in meanings:
        return [model]
    averaged = (
        " Each patient analysed in the current trial is predicted under both arms, and the "
        "predictions are averaged over those patients."
    )
    return [
        model,
        f"{name} is {meanings[name]}." + averaged * (name not in ("effect", "hazard_ratio")),
    ]


def _patients(trial: Trial) -> list[Any]:
    data, rows = trial.data, {}
    for (study, arm), part in trial.by_study_and_arm():
        count = (
            part["subject"].nunique()
            if trial.visit
            else part["n"].sum()
            if "n" in data
            else len(part)
        )
        row = {"patients": int(count)} | ({"visits": len(part)} if trial.visit else {})
        if "event" in data:
            row |= {"events": int(part["event"].sum()), "time at risk": part["y"].sum()}
        elif trial.family.ratio:
            row["events"] = int(part["y"].sum())
        if (data["weight"] != 1).any():
            each = part.drop_duplicates("subject") if trial.visit else part
            row["weighted patients"] = (each["weight"] * each.get("n", 1)).sum()
        rows[trial.title(study, arm)] = row
    parts: list[Any] = [pd.DataFrame(rows.values(), pd.Index(rows, name="study and arm"))]
    parts += (
        ["These rows are left out:", trial.left_out]
        if len(trial.left_out)
        else ["No row is left out."]
    )
    for name in sorted(
        {name for term in trial.design.terms for name in term.columns} - {trial.treatment}
    ):
        column, is_current = trial.table[name], data["study"] == CURRENT
        if column.dtype == "category" and not is_current.all():
            for own, where in ((is_current, "the current trial"), (~is_current, "the history")):
                if alone := sorted(map(str, set(column[own]) - set(column[~own]))):
                    parts.append(f"Only {where} has {name} = {', '.join(alone)}.")
    return parts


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
        "These are the initial priors, before any borrowing. A normal one has a mean and an sd. No "
        "default depends on the current outcomes.",
        pd.Series(texts, name="prior").rename_axis("parameter").to_frame(),
    ]
