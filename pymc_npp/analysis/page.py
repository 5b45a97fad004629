"""The page of a `report`."""

from itertools import groupby

from pymc_npp.analysis import wording
from pymc_npp.analysis.contents import sections_of
from pymc_npp.results.analysis import ReportRecord
from pymc_npp.results.chapters import CHAPTERS
from pymc_npp.results.rendering import render


def analysis_page(report: ReportRecord, title: str | None) -> str:
    asked = report.sensitivity
    by_chapter = groupby(sections_of(report), key=lambda section: CHAPTERS[section.place])
    return render(
        "analysis.html",
        title=title or report.title or f"Borrowing analysis of {asked.quantity}",
        problems=report.problems,
        conclusion=wording.conclusion(report),
        chapters=[(chapter, list(sections)) for chapter, sections in by_chapter],
        headers={each.column: f"P({each.claim})" for each in asked.criteria},
    )
