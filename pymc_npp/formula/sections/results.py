"""The result by arm, the estimands beside the one that was asked, and the coefficients."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_npp.formula.model.estimands import Written
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture
from pymc_npp.results.display import element_names

QUANTILES = ["median", "lower", "upper", "median_mcse", "lower_mcse", "upper_mcse"]
_AS_GIVEN = "Each is given by its posterior median and interval, with borrowing."
_MOST_ELEMENTS = 60  # of one parameter that is listed


def in_words(name: str) -> str:
    words = name.rstrip("_").removesuffix("_by_arm").replace("_", " ")
    return "median time" if words == "median" else words.replace("rmst", "RMST")


def arms_note(parameters: Parameters, estimands: Written) -> Any:
    trial = parameters.trial
    if not trial.arms:
        return []
    visits = None if trial.family.visits is None else trial.formula.outcomes[0].text
    ends = [
        f"{end:.4g} for {trial.arm_title(arm)}"
        for limits in estimands.cut_offs.values()
        for arm, end in enumerate(limits)
    ]
    return partial(_arms, estimands.levels, str(trial.request.treatment), visits, ends)


def _arms(
    meanings: Mapping[str, str],
    treatment: str,
    outcome_of_visits: str | None,
    ends: list[str],
    asked: Any,
) -> list[Any]:
    tables = asked.estimates_of(list(meanings))
    rows = {}
    for name, table in tables.items():
        # The arms stand together, under each horizon or visit.
        for within, own in _by_last_level(table, has_one=table.index.nlevels > 1):
            for (arm, *_), row in own.iterrows():
                rows[in_words(name) + within, arm] = row[QUANTILES]
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=[None, treatment]))
    table.attrs["infinite"] = "not reached"
    *others, last = meanings.values()
    text = f"This is {', '.join(others)}, and {last}," if others else f"This is {last},"
    parts = [f"{text} if all the trial's patients had one arm. {_AS_GIVEN}", table]
    if np.isinf(table["upper"]).any():
        parts.append(f"“Not reached” is beyond the arm's longest follow-up: {', '.join(ends)}.")
    if outcome_of_visits is not None:
        [means] = tables.values()
        draw = partial(trials.visits, means.rename_axis(index=in_words), outcome_of_visits)
        parts.append(Picture("visits", "Each arm's mean at each visit.", draw, [2.2]))
    return parts


def _by_last_level(table: pd.DataFrame, has_one: bool) -> list[tuple[str, pd.DataFrame]]:
    if not has_one:
        return [("", table)]
    dim = in_words(table.index.names[-1])
    return [(f", {dim} {label}", own) for label, own in table.groupby(level=-1, sort=False)]


def estimands_note(estimands: Written) -> Any:
    return partial(_estimands, estimands.contrasts)


def _estimands(meanings: Mapping[str, str], asked: Any) -> list[Any]:
    """The figure that was asked for is given already."""
    names = [name for name in meanings if name != asked.quantity]
    if not names:
        return []
    tables = asked.estimates_of(names)
    for name, table in tables.items():
        spelled = [text.replace(", ", ",") for text in element_names(name, table)]
        tables[name] = table[np.array(spelled) != str(asked.quantity).replace(", ", ",")]
    labels = [
        ", ".join([in_words(name), *(f"{in_words(dim)} {v}" for dim, v in _labels(table, key))])
        for name, table in tables.items()
        for key in table.index
    ]
    table = pd.concat(tables.values())[QUANTILES].set_axis(pd.Index(labels, name="estimand"))
    asked_name = str(asked.quantity).partition("[")[0]
    texts = [f"The {in_words(name)} is {meanings[name]}." for name in names if name != asked_name]
    return [" ".join(texts), table]


def _labels(table: pd.DataFrame, key: Any) -> list[tuple[str, Any]]:
    is_scalar = not isinstance(table.index, pd.MultiIndex)
    return [] if is_scalar else list(zip(table.index.names, key, strict=True))


def coefficients_note(parameters: Parameters) -> Any:
    """The trial's own parameters, under the names that its formula gives them."""
    trial, model = parameters.trial, pm.modelcontext(None)
    titles: dict[str, list[str] | str] = {}
    for key, term in parameters.terms.items():
        if (name := parameters.names.get((key, CURRENT))) is not None:
            titles[name] = str(trial.request.treatment) if key == "effect" else term.labels
    others = [*trial.family.extras, *(f"{group}_sd" for group in trial.formula.groups)]
    for _, group in trial.formula.slopes:
        others += [f"{group}_effect_sd", f"{group}_correlation"]
    titles |= {key: key for key in others if key in model.named_vars}
    effect = trial.family.effect.removeprefix("conditional ").removesuffix(" at each visit")
    return partial(_coefficients, titles, f"That of a term is a {effect}.")


def _coefficients(titles: Mapping[str, list[str] | str], scale: str, asked: Any) -> list[Any]:
    """A title is the label of each element, or else a name to put before their own."""
    tables = asked.estimates_of(list(titles))
    tables = {name: table for name, table in tables.items() if len(table) <= _MOST_ELEMENTS}
    labels = []
    for name, table in tables.items():
        title = titles[name]
        labels += element_names(title, table) if isinstance(title, str) else title
    table = pd.concat(tables.values()).set_axis(pd.Index(labels, name="parameter"))
    text = f"These are the trial's parameters, with borrowing. {scale}"
    return [text, table.drop(columns=["median", "median_mcse"])]
