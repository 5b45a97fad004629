"""The page of a design."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.basics.digits import with_error
from pymc_npp.plots.designs import size_label, true_values
from pymc_npp.results.design import CharacteristicsRecord, Protocol, SearchRecord
from pymc_npp.results.diagnostics import diagnostics_table
from pymc_npp.results.rendering import picture, render

# The title of each table, and the columns that it holds.
_GROUPS = {
    "Success": r"success|familywise_error|(power_given_)?benefit|true_given_success|false_success",
    "Stopping": r"futility|expected_(size|events|duration)|short_of_events",
    "Stops at each analysis": r"(success|futility)\[\d+\]",
    "Estimation": r"bias|rmse|coverage|width",
    "Borrowing": r"a0|borrowed_.*|a0_times_n0_.*|mean a0",
}
_COMPARED = (
    "(calibrated_)?success|familywise_error|difference|calibrated_threshold|bias|rmse|coverage"
)
_ROUTES = {
    "by_pool": "importance sampling",
    "by_own_pool": "with a refitted proposal",
    "by_nuts": "NUTS",
}
_MOST_NAMED_SCENARIOS = 4


def _rule(description: Protocol) -> str:
    table = description.analyses
    if len(table) > 1:
        return f"The trial has {len(table)} analyses, with the rules below."
    futility = table["futility if"].item()
    stops = "" if futility == "never" else f", and is futile if {futility}"
    rule = table["success if"].item()
    return f"The trial succeeds if {rule}{' says so' * (rule in description.code)}{stops}."


def _conclusion(result: CharacteristicsRecord) -> list[str]:
    table, nulls = result.table, result.description.nulls

    def rate(rows: pd.DataFrame, position: Any) -> str:
        value, error = rows[["success", "success_mcse"]].iloc[position]
        return f"{with_error(value, error)} under “{rows.index[position]}”"

    def spanned(rows: pd.DataFrame) -> str:
        if len(rows) <= _MOST_NAMED_SCENARIOS:
            return f"is {', '.join(rate(rows, k) for k in range(len(rows)))}"
        low, high = rows["success"].argmin(), rows["success"].argmax()
        return f"runs from {rate(rows, low)} to {rate(rows, high)}"

    null, alternative, other = (
        table[[each is kind for each in nulls]] for kind in (True, False, None)
    )
    sentences = [_rule(result.description)]
    if result.claims is not None:
        worst = table.iloc[np.nan_to_num(table["familywise_error"]).argmax()]
        sentences.append(
            "Each element is a claim of its own, and success means any. The largest chance of "
            "accepting a false one is "
            f"{with_error(*worst[['familywise_error', 'familywise_error_mcse']])}, "
            f"under “{worst.name}”."
        )
    elif len(null):
        which = f"largest type I error, over {len(null)} null scenarios,"
        which = which if len(null) > 1 else "type I error"
        sentences.append(f"The {which} is {rate(null, np.nan_to_num(null['success']).argmax())}.")
    elif len(other) < len(table):
        sentences.append("No scenario makes the claim false, so the type I error is unknown.")
    if len(alternative):
        sentences.append(f"The power {spanned(alternative)}.")
    if len(other):
        sentences.append(f"The chance of success {spanned(other)}.")
    return sentences


def _curves(result: CharacteristicsRecord) -> list[tuple[str, str]]:
    """Against a true value that tells all the scenarios apart, or else against their labels."""
    table = result.table
    truths = true_values(result)
    x = next((c for c in truths if table[c].nunique() == len(table) > 2), "scenario")
    by = None if result.comparison is None else "analysis"
    long = table if result.comparison is None else result.comparison.reset_index("analysis")
    if by and x != "scenario":
        long = long.assign(**{x: np.repeat(table[x].to_numpy(), len(long) // len(table))})
    captions = {
        "success": "The chance of success",
        "bias": "Bias",
        "borrowed_mean": "Patients borrowed",
    }
    return [
        (f"{caption}, with two Monte Carlo errors.", picture(partial(_draw, long, x, y, by), [2.4]))
        for y, caption in captions.items()
        if y in long and long[y].notna().any() and (y == "success" or len(table) > 2)
    ]


def _draw(table: pd.DataFrame, x: str, y: str, by: str | None, ax: Any) -> None:
    plots.operating_characteristics(table, x, y=y, by=by, ax=ax)


def _scenarios(result: CharacteristicsRecord) -> pd.DataFrame:
    """The values that were given, and the true quantity where it follows from them."""
    scenarios, table = result.description.scenarios.copy(), result.table
    for name in result.description.quantities:
        if name in scenarios and scenarios[name].notna().all():
            continue
        values = table[f"true_{name}"]
        errors = table.get(f"true_{name}_mcse", 0 * values)
        texts = [
            f"mean {with_error(value, error)}" if error > 0 else f"{value:.5g}"
            for value, error in zip(values, errors, strict=True)
        ]
        found = pd.Series(texts, scenarios.index)
        scenarios[f"true {name}"] = (
            scenarios.pop(name).fillna(found) if name in scenarios else found
        )
    return scenarios.fillna("")


def _context(result: CharacteristicsRecord) -> dict[str, Any]:
    table, description = result.table, result.description
    by_source = table.filter(regex=r"^a0\[")
    table = table.assign(**{"mean a0": by_source.mean(axis=1)}) if by_source.shape[1] else table
    tables = {title: table.filter(regex=f"^({names})(_mcse)?$") for title, names in _GROUPS.items()}
    comparison, normalizer = result.comparison, description.model.normalizer
    if comparison is not None:
        labels = [f"{scenario}: {analysis}" for scenario, analysis in comparison.index]
        comparison = comparison.filter(regex=f"^({_COMPARED})(_mcse)?$").set_axis(labels)
    curves = _curves(result)
    if {True, False} <= set(description.nulls) and len(table) > 2:
        heights = [1.7] * (2 + (comparison is not None and "calibrated_success" in comparison))
        drawn = picture(lambda axes: plots.comparison(result, axes=axes), heights, shares_x=False)
        curves[0] = ("Type I error and power, with two Monte Carlo errors.", drawn)
    return {
        "problems": result.problems,
        "summary": _conclusion(result),
        "design": description,
        "scenarios": _scenarios(result),
        "notes": result.notes,
        "model": description.model,
        "tables": {title: part for title, part in tables.items() if part.shape[1]},
        "routes": table.filter(regex="^(trials|failed|left_out)$").join(
            table.loc[:, table.columns.isin(_ROUTES) & table.any()].rename(columns=_ROUTES)
        ),
        "claims": result.claims,
        "looks": None if result.looks is None else result.looks.round({"size": 1}),
        "comparison": comparison,
        "cross_check": result.cross_check,
        "curves": curves[1:],
        "first_curve": curves[0] if curves else None,
        "diagnostics": normalizer and diagnostics_table({"C(a0)": normalizer.diagnostics}),
        "record": description.settings | description.versions,
    }


def design_page(result: CharacteristicsRecord, title: str | None) -> str:
    title = title or "Operating characteristics"
    return render("design.html", title=title, search=None, **_context(result))


def search_table(found: SearchRecord) -> pd.DataFrame:
    """By size, with the patients of the whole trial beside it if those are known and differ."""
    table = found.table.set_index("size").rename_axis(size_label(found))
    patients = table.pop("patients")
    if patients.notna().any() and (patients != table.index).any():
        table.insert(0, "patients in all", patients.to_numpy())
    return table


def search_page(found: SearchRecord, title: str | None) -> str:
    search = {
        "conclusion": found.conclusion,
        "table": search_table(found),
        "picture": picture(lambda axes: plots.design_search(found, axes=axes), [1.9, 1.5]),
    }
    unmet = {"problems": [found.conclusion], "design": None, "record": {"seed": found.random_seed}}
    context = unmet if found.characteristics is None else _context(found.characteristics)
    return render("design.html", title=title or "Trial design", search=search, **context)
