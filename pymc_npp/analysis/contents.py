"""The sections of a report's page: those that any model has, with its own notes among them."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.analysis import wording
from pymc_npp.basics.digits import as_given, percent
from pymc_npp.plots.analyses import HEIGHT_OF_A_SOURCE, MOST_CURVES
from pymc_npp.results.analysis import ReportRecord
from pymc_npp.results.chapters import CHAPTERS, Picture, Section
from pymc_npp.results.diagnostics import diagnostics_table


def sections_of(report: ReportRecord) -> list[Section]:
    """A note takes the place of a section with its title. One with no parts leaves it out."""
    replaced = {note.title for note in report.written}

    def unless_replaced(*sections: Section) -> list[Section]:
        return [section for section in sections if section.title not in replaced]

    before = unless_replaced(
        _question(report), _patients(report), _estimates(report), _discount(report), *_trust(report)
    )
    after = unless_replaced(_parameters(report), _predictions(report), *_record(report))
    found = [
        section._replace(parts=[part for part in section.parts if _has_content(part)])
        for section in [*before, *report.written, *after]
    ]
    places = list(CHAPTERS)
    return sorted((s for s in found if s.parts), key=lambda section: places.index(section.place))


def _has_content(part: Any) -> bool:
    return bool(len(part)) if isinstance(part, str | pd.DataFrame) else part is not None


def tables_of(report: ReportRecord) -> dict[str, pd.DataFrame]:
    """Each is named after its section. Any but the first has its own name too, or its rows'."""
    found = {}
    for section in sections_of(report):
        title = section.title.lower()
        tables = [part for part in section.parts if isinstance(part, pd.DataFrame)]
        for position, table in enumerate(tables):
            own = table.attrs.get("name") or table.index.names[0] or position + 1
            name = f"{title}: {own}" if position else title
            found[f"{title}: {position + 1}" if name in found else name] = table
        for part in section.parts:
            if isinstance(part, Picture) and part.table is not None:
                found[f"{part.name}: {part.table.index.name}"] = part.table
    return found


def _question(report: ReportRecord) -> Section:
    asked = report.sensitivity
    text = f"The analysis estimates {asked.quantity}, with a {percent(asked.interval)} interval."
    if asked.criteria:
        needs = [
            f"P({each.claim}) is at least {as_given(each.threshold)}" for each in asked.criteria
        ]
        text += f" The criterion is met if {', and '.join(needs)}."
    return Section("question", "What is asked", [text])


def _patients(report: ReportRecord) -> Section:
    counts = {"current": report.description.patients, **report.description.sources["patients"]}
    table = pd.DataFrame({"patients": counts}).rename_axis("study")
    if table["patients"].isna().all():
        return Section("patients", "Patients", ["The model does not show which rows are patients."])
    return Section("patients", "Patients", [table])


def _estimates(report: ReportRecord) -> Section:
    asked = report.sensitivity
    meanings = {
        "prior only": "uses the history and none of the current data",
        "no borrowing": "ignores the history",
        "pooling": "counts it in full",
    }
    rows = "; ".join(f"“{k}” {v}" for k, v in meanings.items() if k in report.estimates.index)
    text = (
        f"The result is the row “borrowing”. Of the others, {rows}. Each ± is one Monte Carlo "
        "error. Other tables are rounded at theirs."
    )
    caption = f"{asked.quantity} under each way of using the history."
    forest = Picture("forest", caption, lambda axes: plots.forest(report, ax=axes[0]), [1.1])
    table = wording.with_words(asked, report.estimates.drop(columns="ess"))
    parts = [text, table, wording.unsupported_note(report.estimates), forest]
    return Section("result", "Estimates", parts, has_errors=True)


def _parameters(report: ReportRecord) -> Section:
    others = report.parameters.drop(report.sensitivity.quantity, errors="ignore")
    return Section("result", "Parameters", [others])


def _discount(report: ReportRecord) -> Section:
    sources, fit = report.description.sources, report.description.normalizer
    text = (
        "Each source’s likelihood is raised to a power a0, its discount. At a0 = 0 it is ignored, "  # noqa: RUF001
        "and at a0 = 1 it is pooled with the current data."
    )
    if "sum of their weights" in sources:
        text += " Its patients have weights, so at a0 = 1 it is worth their sum."
    parts: list[Any] = [text]
    if sources["a0"].nunique() == 1:
        subject = "Here a0" if fit is None or report.description.is_a0_from_data else "Its prior"
        parts[0] += f" {subject} is {sources['a0'].iloc[0]}."
    else:
        parts.append(sources[["a0"]])
    if fit is not None or report.description.is_a0_from_data:
        parts.insert(1, report.a0.rename_axis("a0 of"))
    if fit is not None:
        height = 2.0 if len(sources) <= MOST_CURVES else HEIGHT_OF_A_SOURCE * len(sources)
        caption = "The prior and the posterior of a0."
        parts.append(
            Picture("discount", caption, lambda axes: plots.discount(report, ax=axes[0]), [height])
        )
    return Section("borrowed", "Discount", [*parts, *report.size_notes])


def _trust(report: ReportRecord) -> Iterator[Section]:
    asked = report.sensitivity
    conflict = None if report.conflict is None else report.conflict.rename_axis("source")
    yield Section("trust", "Conflict with the history", [report.conflict_note, conflict])
    curve = Picture(
        "sensitivity",
        "The posterior if a0 were fixed at each value.",
        lambda axes: plots.sensitivity(report, axes=axes),
        [1.4, 1.4, 0.7] if asked.claim else [2.0, 0.7],
    )
    yield Section("trust", "Other degrees of borrowing", [asked.conclusion, curve])
    yield Section("trust", "Other priors for a0", _other_priors(report))
    evidence = ["The marginal likelihood is undefined, since a prior is improper."]
    if len(report.evidence):
        evidence = [
            "This is the log marginal likelihood of the current data. A difference is a log Bayes "
            "factor. Against no borrowing, it also reflects how vague the initial priors are.",
            report.evidence,
        ]
    yield Section("trust", "Evidence", [f"{report.favoured_note} {evidence[0]}", *evidence[1:]])


def _other_priors(report: ReportRecord) -> list[Any]:
    if report.other_priors is None:
        return ["Unknown: the prior cannot be normalized at every a0."]
    text = (
        "Each is given to every source. Beta(1, 3) is sceptical of the history, and Beta(3, 1) "
        "trusts it. The column a0 is its posterior mean, averaged over the sources."
    )
    columns = ["a0", "a0_mcse", *report.estimates.columns.drop("ess")]
    table = wording.with_words(report.sensitivity, report.other_priors.reindex(columns=columns))
    return [text, table, wording.other_priors_note(report)]


def _predictions(report: ReportRecord) -> Section:
    parts = []
    if report.predictions is not None:
        text = "What the posterior predicts for a repeat of the current study."
        parts = [text, report.predictions]
    return Section("trust", "The fit beside the data", parts)


def _record(report: ReportRecord) -> Iterator[Section]:
    model = report.description
    yield Section("record", "Priors", [model.variables])
    verdict = "Some checks failed: see the warnings." if report.problems else "No check failed."
    columns = {"the posterior": report.diagnostics}
    parts: list[Any] = [verdict]
    if (fit := model.normalizer) is not None:
        columns["C(a0)"] = dict(fit.diagnostics)
        parts[0] += (
            " At each a0 the prior is divided by its integral, C(a0), which is estimated. "
            f"{wording.error_note(report)}"
        )
        caption = "The fitted log C(a0), and its error."
        parts.append(
            Picture("normalizer", caption, lambda axes: plots.normalizer(fit, axes=axes), [1.5, 1])
        )
    parts.insert(1, diagnostics_table(columns))
    yield Section("record", "Numerical checks", parts)
    if report.cross_check is not None:
        [(_, checked), *_] = report.cross_check._sections()
        yield Section("record", "Cross-check by plain PyMC", checked, has_errors=True)
    seeds = {f"seed of the {name}": seed for name, seed in report.seeds.items() if seed is not None}
    stated = "; ".join(f"{name}: {value}" for name, value in (seeds | report.versions).items())
    yield Section("record", "Reproducibility", [f"{stated}."])
