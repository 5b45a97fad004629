"""The page of a `report`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.basics.digits import shown_diagnostics
from pymc_npp.plots.analyses import MOST_CURVES
from pymc_npp.results.rendering import picture, render

if TYPE_CHECKING:
    from pymc_npp.analysis.report import Report

_DIAGNOSTICS = {
    "draws": "draws",
    "max_stderr": "largest standard error of the log integral",
    "min_ess": "fewest effective draws",
    "ess": "effective draws",
    "max_pareto_k": "largest Pareto k",
    "max_rhat": "largest R-hat of any chains",
    "rhat": "R-hat",
    "modes": "modes found",
}


def diagnostics_table(columns: dict[str, Any]) -> pd.DataFrame:
    rows = {
        text: {title: shown_diagnostics(figures).get(key, "") for title, figures in columns.items()}
        for key, text in _DIAGNOSTICS.items()
        if any(key in figures for figures in columns.values())
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def analysis_page(report: Report, title: str | None) -> str:
    asked, normalizer, sources = report.sensitivity, report.description.normalizer, len(report.a0)
    heights = [1.7, 1.7, 1.0] if asked.claim else [2.2, 1.0]
    pictures = {"forest": picture(lambda ax: plots.forest(report, ax=ax), [1.3])}
    pictures["sensitivity"] = picture(lambda axes: plots.sensitivity(report, axes=axes), heights)
    figures = {"posterior draws": report.diagnostics}
    if normalizer is not None:
        height = 2.3 if sources <= MOST_CURVES else 0.19 * sources
        pictures["discount"] = picture(lambda ax: plots.discount(report, ax=ax), [height])
        pictures["normalizer"] = picture(lambda a: plots.normalizer(normalizer, axes=a), [2.0, 1.3])
        figures["C(a0)"] = dict(normalizer.diagnostics)
    shown = [column for column in report.estimates if column != "ess"]
    others = report.other_priors
    return render(
        "analysis.html",
        title=title or report.title or f"Borrowing analysis of {asked.quantity}",
        problems=report.problems,
        report=report,
        asked=asked,
        model=report.description,
        estimates=report.estimates[shown],
        other_priors=None if others is None else others.reindex(columns=["a0", "a0_mcse", *shown]),
        diagnostics=diagnostics_table(figures),
        pictures=pictures,
        record={f"seed of the {name}": seed for name, seed in report.seeds.items()}
        | report.versions,
    )
