"""The page of a `report`."""

import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.analysis import wording
from pymc_npp.plots.analyses import HEIGHT_OF_A_SOURCE, MOST_CURVES
from pymc_npp.results.analysis import ReportRecord
from pymc_npp.results.diagnostics import diagnostics_table
from pymc_npp.results.rendering import picture, render


def analysis_page(report: ReportRecord, title: str | None) -> str:
    asked = report.sensitivity
    estimates = report.estimates.drop(columns="ess")
    other_priors = report.other_priors
    if other_priors is not None:
        other_priors = other_priors.reindex(columns=["a0", "a0_mcse", *estimates.columns])
    seeds = {f"seed of the {name}": seed for name, seed in report.seeds.items()}
    return render(
        "analysis.html",
        title=title or report.title or f"Borrowing analysis of {asked.quantity}",
        problems=report.problems,
        report=report,
        asked=asked,
        model=report.description,
        conclusion=wording.conclusion(report),
        estimates=estimates,
        estimates_note=wording.unsupported_note(report.estimates),
        other_priors=other_priors,
        other_priors_note=wording.other_priors_note(report),
        error_note=wording.error_note(report),
        diagnostics=_diagnostics(report),
        pictures=_pictures(report),
        record=seeds | report.versions,
    )


def _diagnostics(report: ReportRecord) -> pd.DataFrame:
    columns = {"posterior draws": report.diagnostics}
    if report.description.normalizer is not None:
        columns["C(a0)"] = dict(report.description.normalizer.diagnostics)
    return diagnostics_table(columns)


def _pictures(report: ReportRecord) -> dict[str, str]:
    heights = [1.7, 1.7, 1.0] if report.sensitivity.claim else [2.2, 1.0]
    pictures = {
        "forest": picture(lambda ax: plots.forest(report, ax=ax), [1.3]),
        "sensitivity": picture(lambda axes: plots.sensitivity(report, axes=axes), heights),
    }
    fit = report.description.normalizer
    if fit is not None:
        sources = len(report.a0)
        height = 2.3 if sources <= MOST_CURVES else HEIGHT_OF_A_SOURCE * sources
        pictures["discount"] = picture(lambda ax: plots.discount(report, ax=ax), [height])
        pictures["normalizer"] = picture(lambda axes: plots.normalizer(fit, axes=axes), [2.0, 1.3])
    return pictures
