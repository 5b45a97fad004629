"""Whether the trial's own patients bear out proportional hazards."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.formula.families.fits import kaplan_meier
from pymc_npp.formula.language.matrix import dependent_columns
from pymc_npp.formula.sections.schoenfeld import TimedRows, trend_statistics
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture

_LEVEL = 0.05
_FEWEST_EVENTS = 10


def hazards_note(trial: TrialData) -> Any:
    return partial(_section, trial) if trial.family.has_proportional_hazards else []


def _section(trial: TrialData, asked: Any) -> list[Any]:
    rows = trial.rows[trial.rows["study"] == CURRENT]
    if rows["event"].sum() < _FEWEST_EVENTS:
        return [f"With fewer than {_FEWEST_EVENTS} events in the trial, this cannot be checked."]
    parts = _test(trial, rows)
    steps = {trial.arm_title(arm): kaplan_meier(own) for arm, own in rows.groupby("arm")}
    if trial.family.periods:
        parts.append("The treatment is not checked, since its effect may change between periods.")
    elif len(steps) > 1:
        draw = partial(trials.log_cumulative_hazards, steps, trial.formula.outcomes[0].text)
        caption = "If the arms' hazards are proportional, these curves are about parallel."
        parts.append(Picture("proportional hazards", caption, draw, [2.0]))
    return parts


def _test(trial: TrialData, rows: pd.DataFrame) -> list[Any]:
    matrix = trial.design.matrix[trial.positions_of(CURRENT)]
    in_stratum = matrix[:, [] if trial.strata is None else trial.strata.at]
    columns = _telling_columns(trial, matrix)
    groups = {term.name: np.flatnonzero(np.isin(columns, term.at)) for term in trial.design.terms}
    if trial.family.periods and trial.effect is not None:
        del groups[trial.effect.name]  # it is not taken to be constant
    groups = {name: at for name, at in groups.items() if len(at)}
    if not groups:
        return []
    if len(groups) > 1:
        groups["all together"] = np.concatenate(list(groups.values()))
    timed = TimedRows(
        rows["y"].to_numpy(),
        rows["event"].to_numpy() == 1,
        matrix[:, columns],
        rows["offset"].to_numpy(),
        in_stratum @ np.arange(1, in_stratum.shape[1] + 1),
    )
    if (statistics := trend_statistics(timed, list(groups.values()))) is None:
        return ["No test can be made, since some group of the trial has no events, or all of them."]
    table = pd.DataFrame({"chi-square": statistics}, pd.Index(groups, name="term"))
    table["df"] = [len(at) for at in groups.values()]
    table["p_value"] = stats.chi2.sf(table["chi-square"], table["df"])
    return [_verdict(table), table]


def _telling_columns(trial: TrialData, matrix: Array) -> list[int]:
    """Those that the trial can tell without its history, beside a level for each stratum."""
    levels = [0, *([] if trial.strata is None else trial.strata.at)]
    columns = [*levels, *(k for k in range(matrix.shape[1]) if k not in levels)]
    while dependent := dependent_columns(matrix[:, columns]):
        del columns[dependent[-1]]
    return [column for column in columns if column not in levels]


def _verdict(table: pd.DataFrame) -> str:
    text = (
        "This tests whether a hazard ratio changes with time, in the trial's own patients "
        "(Grambsch and Therneau, 1994)."
    )
    changing = table.index[table["p_value"] < _LEVEL]
    if not len(changing):
        return f"{text} At the {_LEVEL:.0%} level none does, though a small trial can miss much."
    return (
        f"{text} At the {_LEVEL:.0%} level, that of {listed(changing)} does, so the model's is an "
        "average over the follow-up."
    )
