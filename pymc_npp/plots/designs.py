"""Plots of a design."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.basics.arguments import listed
from pymc_npp.plots.canvas import GREY, as_text, one_axes, require_result, stacked_axes

if TYPE_CHECKING:
    from pymc_npp.design.results import OperatingCharacteristics
    from pymc_npp.design.search import FoundDesign


def true_values(result: OperatingCharacteristics) -> list[str]:
    """The columns of values that scenarios give.

    A true quantity that follows from those is left out: it may differ between scenarios by Monte
    Carlo error alone, and so makes no axis.
    """
    given = {f"true_{name}" for name in result.description.scenarios}
    return [column for column in result.table if column in given]


def size_label(found: FoundDesign) -> str:
    """A size is whatever `build` takes, which need not be the number of patients."""
    is_total = (found.table["size"] == found.table["patients"]).all()
    return "size, in patients" if is_total else "size, as given to build"


def operating_characteristics(
    table: pd.DataFrame | OperatingCharacteristics,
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
    table = table if isinstance(table, pd.DataFrame) else cast(Any, getattr(table, "table", table))
    require_result(table, "DataFrame", "operating_characteristics")
    table = table.reset_index()
    if missing := [column for column in (x, y, by) if column is not None and column not in table]:
        raise ValueError(
            f"The table has no column {listed(missing)}. Choose from: {listed(table, 30)}."
        )
    ax = one_axes(ax)
    groups = list(table.groupby(by, sort=False)) if by else [(None, table)]
    numeric = pd.api.types.is_numeric_dtype(table[x])
    names = [*dict.fromkeys(table[x].map(as_text))]
    for number, (label, part) in enumerate(groups):
        part = part.sort_values(x) if numeric else part
        margin = 2 * part[f"{y}_mcse"] if f"{y}_mcse" in part else None
        # Points at one label stand side by side.
        aside = (number - (len(groups) - 1) / 2) * min(0.08, 0.6 / len(groups))
        positions = part[x] if numeric else part[x].map(as_text).map(names.index) + aside
        style = "o" * (len(part) < 40) + "-" * numeric or " "
        name = as_text(label) if by else None
        ax.errorbar(positions, part[y], margin, fmt=style, ms=4, capsize=2, label=name)
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    if not numeric:
        ax.set_xticks(range(len(names)), names)
        ax.margins(x=0.15)
        ax.tick_params(axis="x", labelrotation=90 * (table[x].nunique() > 6))
    if by:
        ax.legend()
    return ax


def comparison(
    result: OperatingCharacteristics, x: str | None = None, *, axes: Sequence[Axes] | None = None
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
    require_result(result, "OperatingCharacteristics", "operating_characteristics")
    nulls = np.array(result.description.nulls)
    kinds = [np.equal(nulls, True), np.equal(nulls, False)]
    if not all(kind.any() for kind in kinds):
        raise ValueError("This plot needs a claim, and scenarios in which it is false and true.")
    table = result.table.reset_index()
    table["scenario"] = table["scenario"].map(str)
    truths = true_values(result)
    telling = [c for c in truths if all(table[c][k].nunique() == k.sum() for k in kinds)]
    # Drift runs over the same values under the null and the alternative, if any does.
    x = x or min(telling, key=lambda column: table[column].nunique(), default="scenario")
    if x not in table:
        raise ValueError(f"The table has no column {x!r}. Choose from: {listed(table, 30)}.")
    long, by = (table, None) if result.comparison is None else (result.comparison, "analysis")
    count = len(long) // len(table)
    long = long.reset_index().assign(**{x: table[x].to_numpy().repeat(count)})
    shown = [("success", 0, "type I error"), ("success", 1, "power")]
    shown += [("calibrated_success", 1, "calibrated power")] * ("calibrated_success" in long)
    panels = stacked_axes(axes, [2.0] * len(shown), shares_x=x != "scenario")
    for ax, (column, kind, label) in zip(panels, shown, strict=True):
        operating_characteristics(long[kinds[kind].repeat(count)], x, y=column, by=by, ax=ax)
        ax.set(ylabel=label, xlabel=as_text(x) if ax is panels[-1] else "")
        if by and ax is panels[0]:
            ax.legend(ncols=3, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
        elif by:
            ax.legend().remove()
    return panels


def design_search(found: FoundDesign, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Plot power and type I error at each size that `find_design` tried, beside their targets.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> <search>
    >>> axes = npp.plots.design_search(found)
    """
    require_result(found, "FoundDesign", "find_design")
    panels, table = stacked_axes(axes, [2.4, 1.8]), found.table.query("step == 'search'")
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
