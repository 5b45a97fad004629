"""The page of a design."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_npp.plots as plots
from pymc_npp.basics.digits import shown, with_error
from pymc_npp.design.risks import rate_in_words, rising_edges, worst_row
from pymc_npp.plots.designs import curves_by_analysis, size_label, true_values
from pymc_npp.results.design import (
    CharacteristicsRecord,
    Protocol,
    SearchRecord,
    level_at,
    level_words,
)
from pymc_npp.results.diagnostics import diagnostics_table
from pymc_npp.results.display import row_label
from pymc_npp.results.rendering import picture, render

# The title of each table, and a pattern of the columns that it holds.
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
_CAPTIONS = {
    "success": "The chance of success",
    "bias": "Bias",
    "borrowed_mean": "Patients borrowed",
}
_MOST_NAMED_SCENARIOS = 4
_FEWEST_FOR_A_CURVE = 3  # scenarios


def _rule(description: Protocol) -> str:
    table = description.analyses
    if len(table) > 1:
        return f"The trial has {len(table)} analyses, with the rules below."
    success, futility = table["success if"].item(), table["futility if"].item()
    if success in description.code:
        success += " says so"
    stops = "" if futility == "never" else f", and is futile if {futility}"
    return f"The trial succeeds if {success}{stops}."


def _rate(rows: pd.DataFrame, position: Any) -> str:
    value, error = rows[["success", "success_mcse"]].iloc[position]
    return f"{with_error(value, error)} under “{rows.index[position]}”"


def _rates(rows: pd.DataFrame) -> str:
    """The rate of success in each of a few scenarios, or its range over many."""
    if len(rows) <= _MOST_NAMED_SCENARIOS:
        return f"is {', '.join(_rate(rows, position) for position in range(len(rows)))}"
    low, high = rows["success"].argmin(), rows["success"].argmax()
    return f"runs from {_rate(rows, low)} to {_rate(rows, high)}"


def _conclusion(result: CharacteristicsRecord) -> list[str]:
    table, nulls = result.table, result.description.nulls
    null = table[[is_null is True for is_null in nulls]]
    alternative = table[[is_null is False for is_null in nulls]]
    other = table[[is_null is None for is_null in nulls]]
    sentences = [_rule(result.description)]
    if result.claims is not None:
        worst = table.iloc[np.nan_to_num(table["familywise_error"]).argmax()]
        chance = with_error(worst["familywise_error"], worst["familywise_error_mcse"])
        sentences.append(
            "Each element is a claim of its own, and success means any. The largest chance of "
            f"accepting a false one is {chance}, under “{worst.name}”."
        )
    elif len(null) == 1:
        sentences.append(f"The type I error is {_rate(null, 0)}.")
    elif len(null) > 1:
        largest = _rate(null, np.nan_to_num(null["success"]).argmax())
        sentences.append(
            f"The largest type I error, over {len(null)} null scenarios, is {largest}."
        )
    elif len(alternative):
        sentences.append("No scenario makes the claim false, so the type I error is unknown.")
    if len(alternative):
        sentences.append(f"The power {_rates(alternative)}.")
    if len(other):
        sentences.append(f"The chance of success {_rates(other)}.")
    return sentences


def _curves(result: CharacteristicsRecord) -> list[tuple[str, str]]:
    """Captions and pictures. The first is of success, and opens the page."""
    table = result.table
    has_enough = len(table) >= _FEWEST_FOR_A_CURVE
    # The axis is a true value that tells all the scenarios apart, or else their labels.
    distinct = [column for column in true_values(result) if table[column].nunique() == len(table)]
    x = distinct[0] if distinct and has_enough else "scenario"
    by = None if result.comparison is None else "analysis"
    rows = table if result.comparison is None else result.comparison.reset_index("analysis")
    if by and x != "scenario":
        rows = rows.assign(**{x: np.repeat(table[x].to_numpy(), len(rows) // len(table))})
    curves = []
    for y, caption in _CAPTIONS.items():
        is_known = y in rows and rows[y].notna().any()
        if is_known and (y == "success" or has_enough):
            drawn = picture(partial(_draw, rows, x, y, by), [2.4])
            curves.append((f"{caption}, with two Monte Carlo errors.", drawn))
    if has_enough and {True, False} <= set(result.description.nulls):
        heights = [1.7] * (3 if "calibrated_success" in rows else 2)
        drawn = picture(lambda axes: plots.comparison(result, axes=axes), heights, shares_x=False)
        curves[0] = ("Type I error and power, with two Monte Carlo errors.", drawn)
    return curves


def _draw(table: pd.DataFrame, x: str, y: str, by: str | None, ax: Any) -> None:
    plots.operating_characteristics(table, x, y=y, by=by, ax=ax)


def _scenarios(result: CharacteristicsRecord) -> pd.DataFrame:
    """The values that were given, and the true quantity where it follows from them."""
    scenarios = result.description.scenarios.copy()
    table = result.table
    for name in result.description.quantities:
        if name in scenarios and scenarios[name].notna().all():
            continue
        values = table[f"true_{name}"]
        errors = table.get(f"true_{name}_mcse", np.zeros(len(values)))
        texts = [
            f"mean {with_error(value, error)}" if error > 0 else f"{value:.5g}"
            for value, error in zip(values, errors, strict=True)
        ]
        found = pd.Series(texts, scenarios.index)
        if name in scenarios:
            found = scenarios.pop(name).fillna(found)
        scenarios[f"true {name}"] = found
    return scenarios.fillna("")


def _with_errors(table: pd.DataFrame, pattern: str) -> pd.DataFrame:
    """The columns that match a pattern, and their Monte Carlo errors."""
    return table.filter(regex=f"^({pattern})(_mcse)?$")


def _grouped_tables(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    by_source = table.filter(regex=r"^a0\[")
    if len(by_source.columns):
        table = table.assign(**{"mean a0": by_source.mean(axis=1)})
    groups = {title: _with_errors(table, pattern) for title, pattern in _GROUPS.items()}
    return {title: part for title, part in groups.items() if len(part.columns)}


def _routes_table(table: pd.DataFrame) -> pd.DataFrame:
    counts = table.filter(regex="^(trials|failed|left_out)$")
    taken = [column for column in _ROUTES if table[column].any()]
    return counts.join(table[taken].rename(columns=_ROUTES))


def _comparison_table(comparison: pd.DataFrame) -> pd.DataFrame:
    labels = [row_label(key) for key in comparison.index]
    return _with_errors(comparison, _COMPARED).set_axis(labels)


def _context(result: CharacteristicsRecord) -> dict[str, Any]:
    description = result.description
    fit = description.model.normalizer
    curves = _curves(result)
    return {
        "problems": result.problems,
        "summary": _conclusion(result),
        "design": description,
        "scenarios": _scenarios(result),
        "notes": result.notes,
        "model": description.model,
        "tables": _grouped_tables(result.table),
        "routes": _routes_table(result.table),
        "claims": result.claims,
        "looks": None if result.looks is None else result.looks.round({"size": 1}),
        "comparison": None if result.comparison is None else _comparison_table(result.comparison),
        "cross_check": result.cross_check,
        "curves": curves[1:],
        "first_curve": curves[0] if curves else None,
        "diagnostics": None if fit is None else diagnostics_table({"C(a0)": fit.diagnostics}),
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


def trade_off_table(found: SearchRecord) -> pd.DataFrame:
    """In words, with each drift in the protocol's terms too."""
    assert found.trade_off is not None
    curves = {} if found.by_drift is None else curves_by_analysis(found.by_drift)

    def where(curve: pd.DataFrame, drift: float) -> str:
        if np.isnan(drift):
            return "not within the range"
        text = level_at(curve, drift, found.level)
        return f"drift {drift:.3g}" + (
            "" if text is None else f", {level_words(found.level)} {text}"
        )

    rows = []
    for label, row in found.trade_off.astype(object).iterrows():
        if np.isnan(row["size"]):
            rows.append({"size": "none"})
            continue
        saved = "unknown" if np.isnan(row["saved"]) else shown(row["saved"])
        texts = {"size": shown(row["size"]), "threshold": str(row["threshold"]), "saved": saved}
        if (curve := curves.get(label)) is not None:
            worst = worst_row(curve)
            rate = rate_in_words(worst)
            texts["worst type I error"] = rate + (", still rising" if rising_edges(curve) else "")
            texts["worst at"] = where(curve, worst["drift"])
            texts["twice alpha at"] = where(curve, row["doubles_at"])
        rows.append(texts)
    return pd.DataFrame(rows, found.trade_off.index).fillna("")


def _trade_off(found: SearchRecord) -> dict[str, Any]:
    drawn = None
    if found.by_drift is not None:
        drawn = picture(lambda axes: plots.trade_off(found, axes=axes), [2.4, 1.9])
    table = trade_off_table(found).rename(columns={"size": size_label(found)})
    return {"table": table, "picture": drawn, "compared": found.compared}


def search_page(found: SearchRecord, title: str | None) -> str:
    search = {
        "conclusion": found.conclusion,
        "trade_off": None if found.trade_off is None else _trade_off(found),
        "table": search_table(found),
        "picture": picture(lambda axes: plots.design_search(found, axes=axes), [1.9, 1.5]),
    }
    context: dict[str, Any]
    if found.characteristics is None:
        record = {"seed": found.random_seed}
        context = {"problems": [found.conclusion], "design": None, "record": record}
    else:
        context = _context(found.characteristics)
    return render("design.html", title=title or "Trial design", search=search, **context)
