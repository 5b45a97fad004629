"""The subgroups: what the model says of each, beside what its own patients say."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_npp.basics.arguments import listed
from pymc_npp.formula.model.estimands import Written
from pymc_npp.formula.model.inputs import Inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.sections.alone import OwnPatients
from pymc_npp.formula.sections.results import QUANTILES, in_words
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture

_MOST_DRAWN = 45  # rows, which fill a page


class _Subgroups(NamedTuple):
    trial: TrialData
    names: dict[str, dict[str, str]]  # of the variables, by estimand and by column
    own_patients: OwnPatients


def subgroups_note(parameters: Parameters, inputs: Inputs, estimands: Written) -> Any:
    if not estimands.by_subgroup:
        return []
    found = _Subgroups(parameters.trial, estimands.by_subgroup, OwnPatients.of(parameters, inputs))
    return partial(_section, found)


def _section(subgroups: _Subgroups, asked: Any) -> list[Any]:
    trial = subgroups.trial
    estimand, _, labels = str(asked.quantity).removesuffix("]").partition("[")
    if estimand not in subgroups.names:
        estimand, labels = next(iter(subgroups.names)), ""
    names = subgroups.names[estimand]
    tables = asked.estimates_of([estimand, *names.values()])
    overall = _chosen(tables[estimand], labels)["median"]
    model = pd.concat([_rows(column, tables[name], labels) for column, name in names.items()])
    alone = _alone(subgroups, asked)
    scale = trial.family.scale
    panels = [
        trials.Intervals(
            model,
            "The model",
            in_words(estimand),
            is_ratio="ratio" in estimand,
            overall=overall.item() if len(overall) == 1 else np.nan,
        )
    ]
    has_own = alone["estimate"].notna().any()
    if has_own and alone.index.equals(model.index):
        own = alone[["estimate", "lower", "upper"]]
        panels.append(trials.Intervals(own, "Its own patients", in_words(scale), "ratio" in scale))
    caption = "The effect in each subgroup. A dotted line marks that in the whole trial."
    draw = partial(trials.subgroups, panels)
    height = 0.4 + 0.22 * min(len(model), _MOST_DRAWN)
    return [
        f"The {in_words(estimand)}{_where(trial, overall.index)}, averaged over each subgroup's "
        f"patients. {_assumed(trial)}",
        model,
        _alone_text(trial) if has_own else "No subgroup's own patients give an estimate alone.",
        alone if has_own else alone.drop(columns=["estimate", "lower", "upper"]),
        Picture("subgroups", caption, draw, [height], columns=len(panels)),
    ]


def _where(trial: TrialData, shown: pd.Index) -> str:
    """Any one arm, horizon, period or visit that all the rows are of."""
    single = [dim for dim in shown.names if dim and len(shown.unique(dim)) == 1]
    named = [f"{in_words(dim)} {shown.unique(dim)[0]}" for dim in single]
    if trial.family.visits is not None:
        named.append(f"the last visit, {trial.last_visit}")
    return f" for {' and '.join(named)}" if named else ""


def _chosen(table: pd.DataFrame, labels: str) -> pd.DataFrame:
    """The rows at the arm and the horizon that the quantity names, as in "risk_ratio[high]"."""
    named = {label.rpartition("=")[2].strip() for label in labels.split(",")}
    for dim in table.index.names:
        if dim is not None and not dim.rstrip("_").endswith("_subgroup"):
            is_named = table.index.get_level_values(dim).astype(str).isin(named)
            table = table[is_named] if is_named.any() else table
    return table


def _rows(column: str, table: pd.DataFrame, labels: str) -> pd.DataFrame:
    """By the column and its level, with any arm or horizon of which there are several."""
    table = _chosen(table, labels)
    keys = table.index.to_frame(index=False).astype(str)
    [dim] = [name for name in keys if name.rstrip("_") == f"{column}_subgroup"]
    texts = keys[dim]
    for other in keys.columns.drop(dim):
        if keys[other].nunique() > 1:
            texts = texts + f", {in_words(other)} " + keys[other]
    index = pd.MultiIndex.from_product([[column], texts], names=["subgroup", None])
    return table[QUANTILES].set_axis(index)


def _assumed(trial: TrialData) -> str:
    """A forest plot of effects that cannot differ would pass for evidence that they do not."""
    treatment = trial.request.treatment
    crossed = {c for term in trial.design.terms if treatment in term.columns for c in term.columns}
    shrunk = [group for _, group in trial.formula.slopes]
    texts = []
    if fixed := [name for name in trial.subgroups if name not in {*crossed, *shrunk}]:
        texts.append(
            f"The formula does not let the treatment's coefficient differ by {listed(fixed)}, so "
            "those rows are no evidence that it is the same."
        )
    if shrunk:
        texts.append(f"The effects by {listed(shrunk)} are drawn toward each other.")
    return " ".join(texts)


def _alone_text(trial: TrialData) -> str:
    when = ", over all periods" if trial.family.periods else ""
    if trial.family.visits is not None:
        when = " at the last visit"
    kind = "conditional " if trial.family.effect.startswith("conditional") else ""
    text = (
        f"The {kind}{in_words(trial.family.scale)}{when}, from each subgroup's own patients "
        "alone. It is the maximum of their likelihood, with Wald's interval, and with the other "
        "parameters held at their estimates."
    )
    for name, labels in trial.subgroups.items():
        if count := trial.current_patients[labels.isna()].sum():
            text += f" {count:.0f} patients have no {name}, and are in none of its subgroups."
    return text


def _alone(subgroups: _Subgroups, asked: Any) -> pd.DataFrame:
    trial = subgroups.trial
    rows = trial.rows[trial.rows["study"] == CURRENT]
    effects = subgroups.own_patients.at_estimates(asked)
    reach = special.ndtri((1 + asked.interval) / 2) * np.array([0, -1, 1])
    scaled = np.exp if trial.family.ratio else np.asarray
    found = {}
    for column, labels in trial.subgroups.items():
        of_row = rows["patient"].map(labels.set_axis(rows["patient"][labels.index]))
        if trial.family.visits is None:
            of_row = labels
        members = {level: (of_row == level).to_numpy() for level in labels.cat.categories}
        by_level = {level: effects(flags) for level, flags in members.items()}
        for arm in range(1, len(trial.arms)):
            suffix = f", {trial.arm_title(arm)}" if len(trial.arms) > 2 else ""
            for level, flags in members.items():
                value, error = by_level[level][arm - 1]
                figures = zip(
                    ["estimate", "lower", "upper"], scaled(value + reach * error), strict=True
                )
                counts = _counts(trial, rows[flags], arm)
                found[column, level + suffix] = counts | dict(figures)
    table = pd.DataFrame(found.values(), pd.MultiIndex.from_tuples(found, names=["subgroup", None]))
    table.attrs = {"name": "own patients", "missing": "-"}
    return table


def _counts(trial: TrialData, rows: pd.DataFrame, arm: int) -> dict[str, int]:
    found = {}
    for title, own in (("control", rows[rows["arm"] == 0]), ("treated", rows[rows["arm"] == arm])):
        found[f"{title} patients"] = int(trial.patients_of(own).sum())
        if "events" in (tallies := trial.family.tallies(own)):
            found[f"{title} events"] = int(tallies["events"])
    return found
