"""The ways in which a report sets a fit beside its data: as means, as shares and as curves."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from pymc_npp.basics.types import Array
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture

_MOST_PICTURES = 6
_WHOSE = {"current": "the trial", "history": "the history"}


class ArmFit(NamedTuple):
    """For the patients of one study and arm."""

    study: str
    arm: int
    label: str  # within its study
    observed: Any
    predicted: Any  # a graph, and later the median and the interval of each of its elements


def table_of_means(fits: Sequence[ArmFit]) -> list[Any]:
    keys = [(fit.study, fit.label) for fit in fits]
    table = _beside([fit.observed for fit in fits], fits, keys, ["study", "arm"])
    return ["The mean outcome or published rate, and the model's for the same patients.", table]


def table_of_shares(fits: Sequence[ArmFit], outcome: str) -> list[Any]:
    """Each fit has observed the share of each category."""
    keys = [(fit.study, fit.label, category) for fit in fits for category in fit.observed.index]
    observed = np.concatenate([fit.observed for fit in fits])
    text = (
        "The share of each category, and the model's for the same patients. They part if the odds "
        "are not proportional."
    )
    return [text, _beside(observed, fits, keys, ["study", "arm", outcome])]


def _beside(
    observed: Any, fits: Sequence[ArmFit], keys: list[Any], names: list[str]
) -> pd.DataFrame:
    table = pd.concat([fit.predicted for fit in fits])
    table.columns = table.columns.str.replace("median", "predicted")
    table.insert(0, "observed", observed)
    return table.set_axis(pd.MultiIndex.from_tuples(keys, names=names))


def kaplan_meier(rows: pd.DataFrame) -> tuple[Array, Array]:
    rows = rows[rows["weight"] > 0].assign(lost=rows["event"] * rows["weight"])
    by_time = rows.groupby("y")[["lost", "weight"]].sum()
    at_risk = by_time["weight"][::-1].cumsum()[::-1]
    return np.r_[0, by_time.index], np.r_[1, (1 - by_time["lost"] / at_risk).cumprod()]


def survival_curves(fits: Sequence[ArmFit], time: str) -> list[Any]:
    """A picture of each study. Each fit has observed the times of its predictions, and its rows."""
    studies = list(dict.fromkeys(fit.study for fit in fits))
    pictures = [
        _curves([fit for fit in fits if fit.study == study], time)
        for study in studies[:_MOST_PICTURES]
    ]
    if others := studies[_MOST_PICTURES:]:
        return [*pictures, f"The other {len(others)} studies are not drawn."]
    return pictures


def _curves(fits: Sequence[ArmFit], time: str) -> Picture:
    study = fits[0].study
    longest = max(fit.observed[1]["y"].max() for fit in fits)
    ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 3, 5, 6, 10]).tick_values(0, longest))
    ticks = ticks[ticks <= longest]
    curves, counts = [], []
    for fit in fits:
        times, rows = fit.observed
        curves.append(
            trials.ArmCurves(fit.label, fit.arm, kaplan_meier(rows), times, fit.predicted)
        )
        counts.append([int(((rows["y"] >= tick) & (rows["weight"] > 0)).sum()) for tick in ticks])
    at_risk = pd.DataFrame(counts, pd.Index([fit.label for fit in fits], name="at risk"), ticks)
    is_current = study == "current"
    is_weighted = any((fit.observed[1]["weight"] != 1).any() for fit in fits)
    caption = (
        f"{'Weighted ' if is_weighted else ''}Kaplan-Meier curves of "
        f"{_WHOSE.get(study, study)}. The dashed curves and their bands are the "
        "model's, for the same patients."
    )
    return Picture(
        "survival" if is_current else f"survival in {study}",
        caption,
        partial(trials.survival, curves, at_risk, time),
        [2.5 if is_current else 1.9, 0.2 * len(fits)],
        table=at_risk,
    )
