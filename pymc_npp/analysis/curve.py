"""A posterior along some setting, and where its conclusion tips."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_npp.analysis.a0_densities import A0Densities
from pymc_npp.analysis.display import Sections, Shown
from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.digits import as_given, percent, shown, with_error


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Shown):
    """The result of `sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each value: `mean`, `sd`, `lower`, `upper` and, with a claim, `probability`; the
        Monte Carlo error of each, as `mean_mcse` and so on; and `ess`.
    tipping_points : tuple of float, or None
        Each value at which the claim's probability crosses the threshold. None without a claim.
    tipping_mcse : tuple of float, or None
    held : dict
        The a0 of the sources that did not move.
    surface : DataFrame or None
        Over a pm.Data, with `a0`: the table's figures at each pair of a value and a fixed a0.
    problems : tuple of str
        The warnings raised.
    """

    table: pd.DataFrame
    quantity: str
    claim: str | None
    threshold: float
    interval: float
    source: Hashable | None
    labels: tuple[Hashable, ...] | None
    a0_densities: A0Densities | None  # None over a pm.Data
    held: dict[Hashable, float] = field(default_factory=dict)
    conclusion: str = ""
    tipping_points: tuple[float, ...] | None = None
    tipping_mcse: tuple[float, ...] | None = None
    holds_at_first: bool = False
    surface: pd.DataFrame | None = None
    problems: tuple[str, ...] = ()

    @property
    def over(self) -> str:
        return str(self.table.columns[0])

    @property
    def where_it_holds(self) -> str:
        """The sides of the tipping points on which the criterion is met."""
        pairs = zip(self.tipping_points or (), self.tipping_mcse or (), strict=True)
        ends = [shown(at, error=error) for at, error in pairs]
        spans = list(pairwise([None, *ends, None]))[not self.holds_at_first :: 2]
        return " or ".join(
            f"between {a} and {b}" if a and b else f"above {a}" if a else f"below {b}"
            for a, b in spans
        )

    def _sections(self) -> Sections:
        title = f"Sensitivity of {self.quantity} to {self.over}"
        title += f", with {percent(self.interval)} intervals"
        return [(title, [self.conclusion, self.table.drop(columns="ess").set_index(self.over)])]


def traced(
    study: Study,
    question: Question,
    table: pd.DataFrame,
    source: Hashable | None,
    densities: A0Densities | None,
) -> Sensitivity:
    asked = question.quantity.name, question.claim.text if question.claim else None
    levels = question.threshold, question.interval
    return Sensitivity(table, *asked, *levels, source, study.borrowing.labels, densities)


def with_tipping(
    result: Sensitivity, probability: Callable[[float], tuple[float, float]], levels: Array
) -> Sensitivity:
    """Find where the claim's probability crosses the threshold, between some rising levels."""
    if result.claim is None:
        return result
    threshold, over = result.threshold, result.over
    values, errors = np.transpose([probability(level) for level in levels])
    above = values >= threshold
    points, mcse, phrases = [], [], []
    for index in np.flatnonzero(above[:-1] != above[1:]):
        low, high = levels[index : index + 2]
        point = optimize.brentq(
            lambda level: probability(level)[0] - threshold, low, high, xtol=1e-9 * (high - low)
        )
        slope = (values[index + 1] - values[index]) / (high - low)
        points.append(float(point))
        mcse.append(float(probability(point)[1] / abs(slope)))
        way, where = "rises" if slope > 0 else "falls", with_error(point, mcse[-1])
        phrases.append(f"{way} through {as_given(threshold)} at {over} = {where}")
    if not phrases:
        side, span = "above" if above[0] else "below", f"{over} = {levels[0]:g} to {levels[-1]:g}"
        close = (np.abs(values - threshold) < 2 * errors).any()
        phrases.append(
            f"stays {side} {as_given(threshold)} from {span}: there is no tipping point"
            + (", though it comes within Monte Carlo error of one" if close else "")
        )
    conclusion = f"{result.conclusion} P({result.claim}) {', and '.join(phrases)}.".strip()
    return replace(
        result,
        conclusion=conclusion,
        tipping_points=tuple(points),
        tipping_mcse=tuple(mcse),
        holds_at_first=bool(above[0]),
    )
