"""The sentences of a report, which its text and its page share."""

from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import as_given, percent, shown, shown_figure
from pymc_npp.basics.types import Array
from pymc_npp.results.analysis import ReportRecord, SensitivityRecord

_WORD_FOR_COLUMN = {
    "mean": "mean",
    "sd": "sd",
    "median": "median",
    "lower": "bound",
    "upper": "bound",
}


def _not_reached(asked: SensitivityRecord) -> str:
    return f"not reached by {asked.cut_off:.4g}"


def with_words(asked: SensitivityRecord, table: pd.DataFrame) -> pd.DataFrame:
    """A copy that knows how to print an infinite figure, if that is one that is not reached."""
    table = table.copy()
    if np.isfinite(asked.cut_off):
        table.attrs["infinite"] = _not_reached(asked)
    return table


def is_in_doubt(chances: Array, errors: Array, thresholds: Array) -> Array:
    """Whether two errors could turn the decision. The last axis is that of the claims."""
    could_hold = (chances + 2 * errors > thresholds).all(axis=-1)
    could_fail = (chances - 2 * errors < thresholds).any(axis=-1)
    return np.asarray(could_hold & could_fail)


def conclusion(report: ReportRecord) -> str:
    asked = report.sensitivity
    row = report.estimates.loc["borrowing"]
    sentences = []
    if asked.claim:
        sentences.append(_verdict(asked, row))
    sentences += [_estimate(asked, row), _without_borrowing(asked, report.estimates)]
    if asked.claim:
        sentences.append(_tipping(asked, sources=len(report.a0)))
    if report.conflict is not None and report.conflict["conflict"].any():
        in_conflict = report.conflict.index[report.conflict["conflict"]]
        names = listed(in_conflict) if asked.labels else "the history"
        sentences.append(f"The current data conflict with {names}.")
    return " ".join(sentences)


def _figure(asked: SensitivityRecord, row: pd.Series, column: str) -> str:
    if row[column] == np.inf and np.isfinite(asked.cut_off):
        return _not_reached(asked)
    return shown_figure(row.to_dict(), column, "a value that the draws cannot place")


def _verdict(asked: SensitivityRecord, row: pd.Series) -> str:
    columns = [each.column for each in asked.criteria]
    chances = row[columns].to_numpy(float)
    errors = row[[f"{column}_mcse" for column in columns]].to_numpy(float)
    thresholds = np.array([each.threshold for each in asked.criteria])
    if np.isnan(chances).any():
        verdict = "cannot be judged"
    elif (chances >= thresholds).all():
        verdict = "is met"
    else:
        verdict = "is not met"
    if is_in_doubt(chances, errors, thresholds):
        verdict += ", but within Monte Carlo error"
    figures = [
        f"P({each.claim}) is {_figure(asked, row, each.column)}, against a threshold of "
        f"{as_given(each.threshold)}"
        for each in asked.criteria
    ]
    return f"The criterion {verdict}: with borrowing, {'; and '.join(figures)}."


def _estimate(asked: SensitivityRecord, row: pd.Series) -> str:
    is_median = asked.point_estimate == "median"
    estimate = _figure(asked, row, asked.point_estimate)
    kind = ", its posterior median," if is_median else ""
    if row["lower"] == np.inf and np.isfinite(asked.cut_off):
        return f"{asked.quantity} is {estimate}, over all its {percent(asked.interval)} interval."
    text = (
        f"The estimate of {asked.quantity}{kind} is {estimate}, with a "
        f"{percent(asked.interval)} interval from {_figure(asked, row, 'lower')} to "
        f"{_figure(asked, row, 'upper')}."
    )
    is_extreme = row["lower"] == row["upper"] and row["median"] in (0, np.inf)
    if is_median and is_extreme:
        text += " These may be too small or large for a float: report the log instead."
    return text


def _without_borrowing(asked: SensitivityRecord, estimates: pd.DataFrame) -> str:
    if "no borrowing" not in estimates.index:
        return "There is no estimate without borrowing: the current data alone do not give one."
    row = estimates.loc["no borrowing"]
    chances = [_figure(asked, row, each.column) for each in asked.criteria]
    noun = "probabilities" if len(chances) > 1 else "probability"
    chance = f", and the {noun} {' and '.join(chances)}" if chances else ""
    return f"Without borrowing it would be {_figure(asked, row, asked.point_estimate)}{chance}."


def _tipping(asked: SensitivityRecord, sources: int) -> str:
    if asked.tipping_points:
        return (
            "The decision depends on how much is borrowed: the criterion is met for a0 "
            f"{where_it_holds(asked)}."
        )
    lowest = asked.table["a0"].min()
    together = ", with all sources moved together" if sources > 1 else ""
    return f"No tipping point was found for a0 from {lowest:.2g} to 1{together}."


def where_it_holds(curve: SensitivityRecord) -> str:
    """The criterion is met on every second stretch between the tipping points."""
    pairs = zip(curve.tipping_points or (), curve.tipping_mcse or (), strict=True)
    points = [shown(point, error=error) for point, error in pairs]
    stretches = list(pairwise([None, *points, None]))
    met = stretches[::2] if curve.holds_at_first else stretches[1::2]
    return " or ".join(_stretch(low, high, curve.analysed) for low, high in met)


def _stretch(low: str | None, high: str | None, analysed: tuple[float, ...]) -> str:
    """None is an end of the curve. Over a pm.Data the user chose the ends, so they are named."""
    if low and high:
        return f"between {low} and {high}"
    if low:
        return f"above {low}, up to {analysed[-1]:g}" if analysed else f"above {low}"
    if high:
        return f"below {high}, down to {analysed[0]:g}" if analysed else f"below {high}"
    return "at every value searched"


def unsupported_note(table: pd.DataFrame) -> str:
    """Say why some figures of a table are left out, if any are."""
    words = [word for column, word in _WORD_FOR_COLUMN.items() if table[column].isna().any()]
    if not words:
        return ""
    *others, last = dict.fromkeys(words)
    names = f"{', '.join(others)} or {last}" if others else last
    return (
        f"Where a row gives no {names}, the quantity's tails reach too far for the draws to "
        "support one. The true figure could be far from what they suggest, or not exist."
    )


def other_priors_note(report: ReportRecord) -> str:
    if report.other_priors is None:
        return ""
    # An empty row is a posterior that was not found, for which the tails are not to blame.
    found = report.other_priors.dropna(how="all")
    return unsupported_note(found) if len(found) else ""


def error_note(report: ReportRecord) -> str:
    """Say how far the error in log C could move the figures that the conclusion uses."""
    effect = report.normalizer_effect
    if effect is None:
        return ""
    asked = report.sensitivity
    sources = len(report.a0)
    on_quantity, on_a0 = effect.iloc[:-sources], effect.iloc[-sources:]
    unused = "median" if asked.point_estimate == "mean" else "mean"
    moves = dict(on_quantity.drop(f"the {unused} of {asked.quantity}").dropna())
    moves["the mean of any a0" if sources > 1 else "the mean of a0"] = on_a0.max()
    parts = ", ".join(f"{name} by {move:.2g}" for name, move in moves.items())
    return f"Two standard errors in log C could move {parts}."


def favoured_note(a0: float | None, sources: int) -> str:
    if a0 is None:
        return "The evidence is flat: the current data favour no a0."
    shared = ", if all sources share one value" if sources > 1 else ""
    return f"The current data are most likely at a0 = {a0:.2g}{shared}."
