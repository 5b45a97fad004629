"""A posterior along some setting, and where its conclusion tips."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_npp.analysis.point_estimate import point_estimate
from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.wording import is_in_doubt, unsupported_note, where_it_holds, with_words
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import as_given, percent, with_error
from pymc_npp.basics.types import Array
from pymc_npp.results.a0_densities import A0Densities
from pymc_npp.results.analysis import SensitivityRecord
from pymc_npp.results.display import Sections, Shown


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(SensitivityRecord, Shown):
    """The result of `sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each value: `mean`, `sd`, `median`, `lower`, `upper` and, with a claim,
        `probability`; the Monte Carlo error of each, as `mean_mcse` and so on; and `ess`. A figure
        that the draws cannot support is NaN, as the mean and the sd are if the tails are heavy.
        A second claim has `probability_2`, and so on.
    point_estimate : str
        "median" for a ratio, or if any mean is NaN. Otherwise "mean".
    tipping_points : tuple of float, or None
        Each value at which the criterion turns between met and not met. None without a claim.
    tipping_mcse : tuple of float, or None
    analysed : tuple of float
        Over a pm.Data, the values that were analysed. The curve between them is interpolated.
    absorbed_by : tuple of str
        Any parameters that take up a change in that pm.Data. The curve is then no evidence, and
        no tipping point is sought.
    held : dict
        The a0 of the sources that did not move.
    surface : DataFrame or None
        Over a pm.Data, with `a0`: the table's figures at each pair of a value and a fixed a0.
    problems : tuple of str
        The warnings raised.
    """

    @property
    def where_it_holds(self) -> str:
        """The sides of the tipping points on which the criterion is met."""
        return where_it_holds(self)

    def _sections(self) -> Sections:
        title = f"Sensitivity of {self.quantity} to {self.over}"
        title += f", with {percent(self.interval)} intervals"
        table = with_words(self, self.table.drop(columns="ess").set_index(self.over))
        return [(title, [self.conclusion, table, unsupported_note(table)])]


def traced(
    study: Study,
    question: Question,
    table: pd.DataFrame,
    source: Hashable | None,
    densities: A0Densities | None,
) -> Sensitivity:
    """The curve of a table whose first column is the setting, before any search for tipping."""
    return Sensitivity(
        table=table,
        over=str(table.columns[0]),
        quantity=question.quantity.name,
        claim=question.claim.text if question.claim else None,
        threshold=question.thresholds[0],
        criteria=question.criteria,
        interval=question.interval,
        source=source,
        labels=study.borrowing.labels,
        a0_densities=densities,
        point_estimate=point_estimate(question.is_ratio, table),
        cut_off=question.quantity.cut_off,
    )


def as_absorbed(result: Sensitivity, parameters: tuple[str, ...]) -> Sensitivity:
    """Mark a curve as no evidence. It is flat, so only Monte Carlo error could make it tip."""
    conclusion = (
        f"This curve is no evidence that the result can bear a change in {result.over}. The model "
        f"absorbs any such change in {listed(parameters)}, which leaves {result.quantity} as it "
        "was, whatever the data."
    )
    result = replace(result, conclusion=conclusion, absorbed_by=parameters)
    if result.claim is None:
        return result
    holds = all(result.table[each.column].mean() >= each.threshold for each in result.criteria)
    return replace(result, tipping_points=(), tipping_mcse=(), holds_at_first=holds)


def with_tipping(
    result: Sensitivity, probabilities: Callable[[float], Array], levels: Array
) -> Sensitivity:
    """Find where the criteria turn between met and not met, among some rising levels.

    `probabilities` gives that of each claim, and their errors. An error over the slope is that of
    a tipping point.
    """
    if result.claim is None:
        return result
    thresholds = np.array([each.threshold for each in result.criteria])
    values, errors = np.array([probabilities(level) for level in levels]).swapaxes(0, 1)
    above = (values >= thresholds).all(axis=1)
    points, mcse, crossings = [], [], []
    for index in np.flatnonzero(above[:-1] != above[1:]):
        low, high = levels[index : index + 2]
        point = optimize.brentq(
            lambda at: (probabilities(at)[0] - thresholds).min(),
            low,
            high,
            xtol=1e-9 * (high - low),
        )
        chances, own_errors = probabilities(point)
        turning = (chances - thresholds).argmin()
        slope = (values[index + 1, turning] - values[index, turning]) / (high - low)
        points.append(float(point))
        mcse.append(float(own_errors[turning] / abs(slope)))
        way = f"{'rises' if slope > 0 else 'falls'} through {as_given(thresholds[turning])}"
        crossings.append((turning, f"{way} at {result.over} = {with_error(point, mcse[-1])}"))
    span = f"from {result.over} = {levels[0]:g} to {levels[-1]:g}"
    if points:
        course = ", and ".join(
            f"P({result.criteria[turning].claim}) " + ", and ".join(text for _, text in own)
            for turning, own in groupby(crossings, key=itemgetter(0))
        )
    else:
        side = "above" if above[0] else "below"
        course = f"P({result.claim}) is {side} {as_given(result.threshold)}"
        if len(thresholds) > 1:
            course = "The criteria all hold" if above[0] else "Some criterion fails"
        count = len(result.analysed or levels)
        course += f" at each of the {count} values searched, {span}: no tipping point was found"
        if is_in_doubt(values, errors, thresholds).any():
            course += ", though it comes within Monte Carlo error of one"
    conclusion = f"{result.conclusion} {course}.".strip()
    if result.analysed and points:
        conclusion += f" The search covered {len(result.analysed)} values, {span}."
    elif result.analysed:
        conclusion += " A narrow dip or peak between two of them would be missed."
    return replace(
        result,
        conclusion=conclusion,
        tipping_points=tuple(points),
        tipping_mcse=tuple(mcse),
        holds_at_first=bool(above[0]),
    )
