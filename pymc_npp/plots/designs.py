"""Plots of a design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.basics.arguments import listed
from pymc_npp.plots.canvas import GREY, as_text, one_axes, require_result, stacked_axes
from pymc_npp.results.analysis import SensitivityRecord
from pymc_npp.results.design import CharacteristicsRecord, SearchRecord

_MOST_MARKERS = 39  # on one line
_MOST_LEVEL_LABELS = 6  # more are turned upright


def true_values(result: CharacteristicsRecord) -> list[str]:
    """The columns of values that scenarios give.

    A true quantity that follows from those is left out: it may differ between scenarios by Monte
    Carlo error alone, and so makes no axis.
    """
    given = {f"true_{name}" for name in result.description.scenarios}
    return [column for column in result.table if column in given]


def size_label(found: SearchRecord) -> str:
    """A size is whatever `build` takes, which need not be the number of patients."""
    is_total = (found.table["size"] == found.table["patients"]).all()
    return "size, in patients" if is_total else "size, as given to build"


def operating_characteristics(
    table: pd.DataFrame | CharacteristicsRecord,
    x: str,
    *,
    y: str = "success",
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one column of a result's table against another, with two Monte Carlo errors.

    To compare designs, concatenate their tables, and name the column that tells them apart as `by`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <design>
    >>> result = npp.operating_characteristics(borrowing, scenarios, trials=100, **rule)
    >>> ax = npp.plots.operating_characteristics(result, "true_p")
    """
    if isinstance(table, CharacteristicsRecord | SearchRecord | SensitivityRecord):
        table = table.table
    require_result(table, pd.DataFrame, "operating_characteristics")
    table = table.reset_index()
    missing = [column for column in (x, y, by) if column is not None and column not in table]
    if missing:
        raise ValueError(
            f"The table has no column {listed(missing)}. Choose from: {listed(table, 30)}."
        )
    ax = one_axes(ax)
    groups = list(table.groupby(by, sort=False)) if by else [(None, table)]
    is_numeric = pd.api.types.is_numeric_dtype(table[x])
    ticks = list(dict.fromkeys(table[x].map(as_text)))
    for number, (label, part) in enumerate(groups):
        has_markers = len(part) <= _MOST_MARKERS
        if is_numeric:
            part = part.sort_values(x)
            positions = part[x]
            style = "o-" if has_markers else "-"
        else:
            # Points at one tick stand side by side.
            aside = (number - (len(groups) - 1) / 2) * min(0.08, 0.6 / len(groups))
            positions = part[x].map(as_text).map(ticks.index) + aside
            style = "o" if has_markers else " "
        margin = 2 * part[f"{y}_mcse"] if f"{y}_mcse" in part else None
        name = as_text(label) if by else None
        ax.errorbar(positions, part[y], margin, fmt=style, ms=4, capsize=2, label=name)
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    if not is_numeric:
        ax.set_xticks(range(len(ticks)), ticks)
        ax.margins(x=0.15)
        is_crowded = table[x].nunique() > _MOST_LEVEL_LABELS
        ax.tick_params(axis="x", labelrotation=90 if is_crowded else 0)
    if by:
        ax.legend()
    return ax


def comparison(
    result: CharacteristicsRecord, x: str | None = None, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Plot type I error and power against drift, with a line for each analysis.

    With `compare`, a third panel has the power at thresholds calibrated to one type I error. `x` is
    a column of the table; by default, a true value that tells the scenarios apart.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> <design>
    >>> result = npp.operating_characteristics(borrowing, scenarios, trials=100, **rule)
    >>> axes = npp.plots.comparison(result)
    """
    require_result(result, CharacteristicsRecord, "operating_characteristics")
    nulls = np.array(result.description.nulls)
    is_null, is_alternative = np.equal(nulls, True), np.equal(nulls, False)
    if not (is_null.any() and is_alternative.any()):
        raise ValueError("This plot needs a claim, and scenarios in which it is false and true.")
    table = result.table.reset_index()
    table["scenario"] = table["scenario"].map(str)

    def tells_apart(column: str) -> bool:
        kinds = (is_null, is_alternative)
        return all(table[column][kind].nunique() == kind.sum() for kind in kinds)

    if not x:
        # Prefer the column with the fewest values. That is the drift, which the null and the
        # alternative scenarios share.
        candidates = filter(tells_apart, true_values(result))
        x = min(candidates, key=lambda column: table[column].nunique(), default="scenario")
    if x not in table:
        raise ValueError(f"The table has no column {x!r}. Choose from: {listed(table, 30)}.")
    by = None if result.comparison is None else "analysis"
    rows = table if result.comparison is None else result.comparison
    analyses = len(rows) // len(table)
    rows = rows.reset_index().assign(**{x: table[x].to_numpy().repeat(analyses)})
    contents = [("success", is_null, "type I error"), ("success", is_alternative, "power")]
    if "calibrated_success" in rows:
        contents.append(("calibrated_success", is_alternative, "calibrated power"))
    panels = stacked_axes(axes, [2.0] * len(contents), shares_x=x != "scenario")
    for ax, (column, scenarios, label) in zip(panels, contents, strict=True):
        operating_characteristics(rows[scenarios.repeat(analyses)], x, y=column, by=by, ax=ax)
        ax.set(ylabel=label, xlabel=as_text(x) if ax is panels[-1] else "")
        if by and ax is panels[0]:
            ax.legend(ncols=3, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
        elif by:
            ax.legend().remove()
    return panels


def design_search(found: SearchRecord, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Plot power and type I error at each size that `find_design` tried, beside their targets.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> <search>
    >>> axes = npp.plots.design_search(found)
    """
    require_result(found, SearchRecord, "find_design")
    panels = stacked_axes(axes, [2.4, 1.8])
    table = found.table.query("step == 'search'")
    by = "a0" if table["a0"].nunique() > 1 else None
    targets = {"power": found.power, "type_one_error": found.alpha}
    for ax, (column, target) in zip(panels, targets.items(), strict=True):
        operating_characteristics(table, "size", y=column, by=by, ax=ax)
        ax.axhline(target, color=GREY, ls="--", lw=1, label="target")
        if found.size is not None:
            ax.axvline(found.size, color="C3", ls=":", lw=1, label="chosen")
    panels[0].set(xlabel="")
    panels[0].legend()
    panels[1].set(xlabel=size_label(found), ylabel="type I error")
    if by:
        panels[1].legend().remove()
    return panels
