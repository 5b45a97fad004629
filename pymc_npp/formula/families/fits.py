"""The two ways in which a report sets a fit beside its data: as means, and as survival curves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_npp.basics.types import Array
from pymc_npp.plots.canvas import as_text

_MOST_PANELS = 6
_QUANTILE_ERROR = 2.67  # of a normal's 2.5% point, in errors of its mean


class ArmFit(NamedTuple):
    """For the patients of one study and arm."""

    study: int
    arm: int
    label: str
    observed: Any
    predicted: Array  # posterior draws


def _mean_and_interval(draws: Array) -> list[Array]:
    return [draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]


def table_of_means(fits: Sequence[ArmFit]) -> list[Any]:
    table = pd.DataFrame(
        [[fit.observed, *_mean_and_interval(fit.predicted)] for fit in fits],
        pd.Index([fit.label for fit in fits], name="study and arm"),
        ["observed", "predicted", "lower", "upper"],
    )
    errors = np.array([fit.predicted.std() / np.sqrt(len(fit.predicted)) for fit in fits])
    table["predicted_mcse"] = errors
    table["lower_mcse"] = table["upper_mcse"] = _QUANTILE_ERROR * errors
    return [
        "The mean outcome or published rate, and the model's for the same patients, with a 95% "
        "interval.",
        table,
    ]


def kaplan_meier(rows: pd.DataFrame) -> tuple[Array, Array]:
    rows = rows[rows["weight"] > 0].assign(lost=rows["event"] * rows["weight"])
    by_time = rows.groupby("y")[["lost", "weight"]].sum()
    at_risk = by_time["weight"][::-1].cumsum()[::-1]
    return np.r_[0, by_time.index], np.r_[1, (1 - by_time["lost"] / at_risk).cumprod()]


def survival_curves(fits: Sequence[ArmFit]) -> list[Any]:
    """Each fit has observed the times of its predictions, and a Kaplan-Meier curve."""
    studies = sorted({fit.study for fit in fits})[:_MOST_PANELS]
    count = len(studies)
    figure = Figure(figsize=(6.8, 0.5 + 2.3 * count), layout="constrained")
    figure.set_label(
        "Kaplan-Meier curves, under the model's curves for the same patients, with 95% intervals."
    )
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for fit in (fit for fit in fits if fit.study in studies):
        (times, steps) = fit.observed
        (mean, low, high) = _mean_and_interval(fit.predicted)
        panel = panels[studies.index(fit.study)]
        color = f"C{fit.arm}"
        panel.fill_between(times, low, high, color=color, alpha=0.15, lw=0)
        panel.plot(times, mean, color=color, ls="--", lw=1)
        panel.step(*steps, where="post", color=color, lw=1.3, label=as_text(fit.label))
        panel.set(ylabel="share with no event", ylim=(0, 1.02))
        panel.legend()
    panels[-1].set_xlabel("time")
    return [figure]
