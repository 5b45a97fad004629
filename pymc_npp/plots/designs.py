"""Plots of a design."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.basics.arguments import listed
from pymc_npp.plots.canvas import GREY, as_text, one_axes, require_result, stacked_axes
from pymc_npp.results.analysis import SensitivityRecord
from pymc_npp.results.design import CharacteristicsRecord, SearchRecord, level_at, level_words

_MOST_MARKERS = 39  # on one line
_MOST_LEVEL_LABELS = 6  # more are turned upright
_LOWEST_ERROR = 0.1  # that an axis shows, as a share of alpha


def true_values(result: CharacteristicsRecord) -> list[str]:
    """The columns of values that scenarios give.

    A true quantity that follows from those is left out: it may differ between scenarios by Monte
    Carlo error alone, and so makes no axis.
    """
    given = {f"true_{name}" for name in result.description.scenarios}
    return [name for name in result.table if name in given and f"{name}_mcse" not in result.table]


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


def curves_by_analysis(by_drift: pd.DataFrame) -> dict[Hashable, pd.DataFrame]:
    labels = by_drift["analysis"].tolist()
    return {label: by_drift[[each == label for each in labels]] for label in dict.fromkeys(labels)}


def trade_off(found: SearchRecord, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Plot type I error and power against drift, for each analysis at its own size.

    Each band is two Monte Carlo errors. The type I error has a log scale.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> registry = pd.DataFrame({"cured": [1] * 45 + [0] * 105})
    >>> def build(size):
    ...     options = dict(family="bernoulli", treatment="arm", a0=0.5)
    ...     return npp.from_formula("cured ~ arm", npp.planned(size), registry, **options)
    >>> null, hoped = (npp.like_history(build(40), risk_difference=gain) for gain in (0, 0.4))
    >>> goal = dict(null=null, alternative=hoped, alpha=0.025, power=0.8)
    >>> found = npp.find_design(build, [30, 60], quantity="effect", claim="> 0", **goal)
    >>> axes = npp.plots.trade_off(found)
    """
    require_result(found, SearchRecord, "find_design")
    if found.by_drift is None or found.trade_off is None:
        raise ValueError(
            "This search has no curves over drift. Pass drift= to find_design, with sizes of which "
            "one meets the targets."
        )
    top, bottom = panels = stacked_axes(axes, [2.6, 2.0])
    sizes = dict(found.trade_off["size"].items())
    curves = curves_by_analysis(found.by_drift)
    for label, curve in curves.items():
        name = f"{as_text(label)}, size {sizes[label]:g}"
        for ax, column in zip(panels, ("type_i_error", "power"), strict=True):
            rates, margins = curve[column], 2 * curve[f"{column}_mcse"]
            style = "o-" if len(curve) < 10 else "-"
            [line] = ax.plot(curve["drift"], rates, style, ms=4, label=name)
            band = (rates - margins).clip(lower=0), (rates + margins).clip(upper=1)
            ax.fill_between(curve["drift"], *band, color=line.get_color(), alpha=0.2, lw=0)
    top.axhline(found.alpha, color=GREY, ls="--", lw=1)
    bottom.axhline(found.power, color=GREY, ls="--", lw=1)
    highest = max(1.5 * found.by_drift["type_i_error"].max(), 4 * found.alpha)
    top.set(yscale="log", ylim=(_LOWEST_ERROR * found.alpha, min(highest, 1.1)))
    top.set(ylabel="type I error")
    top.yaxis.set_major_formatter("{x:g}")
    top.yaxis.set_minor_formatter("")
    top.legend(fontsize="small")
    bottom.set(xlabel="drift", ylabel="power", ylim=(0, 1.02))
    # With several nulls the worst may change with the drift, and its level then makes no axis.
    if "control_level" in curve and len(set(np.sign(np.diff(curve["control_level"])))) == 1:
        low, high = curve["drift"].iloc[[0, -1]]
        ticks = [tick for tick in bottom.get_xticks() if low - 1e-9 <= tick <= high + 1e-9]
        above = top.secondary_xaxis("top")
        above.set_xticks(ticks, [str(level_at(curve, tick, found.level)) for tick in ticks])
        above.set_xlabel(level_words(found.level))
    return panels
