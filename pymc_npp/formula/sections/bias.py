"""How large a hidden bias the conclusion of a formula model can bear."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.analysis.sensitivity import sensitivity
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import shown
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture

_RATIOS = np.array([1 / 3, 0.6, 0.8, 1, 1.25, 1 / 0.6, 3])
_LEVELS = [0.1, 0.2, 0.35, 0.5, 0.75, 1]
_PRECISION = 0.05
_DIFFERENCE = "a difference in means"


class Bias(NamedTuple):
    name: str  # of its pm.Data
    picture: str
    meaning: str


def level_bias(name: str, ratio: str) -> Bias:
    return Bias(
        name,
        "hidden bias",
        f"A hidden bias is {ratio or _DIFFERENCE}, of the history's patients to patients of the "
        "trial who are alike in all that the model knows.",
    )


def effect_bias(name: str, ratio: str) -> Bias:
    how = "times" if ratio else "plus"
    return Bias(
        name,
        "hidden bias in the effect",
        f"A bias in the effect is {ratio or _DIFFERENCE}: the treatment's effect in the history "
        f"is that in the trial, {how} the bias.",
    )


def bias_note(biases: Sequence[Bias | str], ratio: str, unit: float, asked: Any) -> list[Any]:
    """`ratio` names exp(bias). If it is empty, a bias is a difference, and `unit` an sd.

    A text says why a bias cannot matter.
    """
    parts = []
    for bias in biases:
        if isinstance(bias, str):
            parts.append(bias)
        elif asked.claim is not None:
            parts += _traced(bias, ratio, unit, asked)
    return parts


def _traced(bias: Bias, ratio: str, unit: float, asked: Any) -> list[Any]:
    values = np.log(_RATIOS) * (1 if ratio else unit / np.log(_RATIOS[-1]))
    options = {
        name: getattr(asked, name) for name in ("claim", "threshold", "interval", "random_seed")
    }
    curve = sensitivity(
        asked.model,
        asked.quantity,
        over=bias.name,
        values=values,
        a0=_LEVELS,
        precision=_PRECISION,
        progressbar=False,
        **options,
    )
    asked.problems += curve.problems
    scaled, kind = (np.exp, ratio) if ratio else (np.asarray, _DIFFERENCE)
    if curve.absorbed_by:
        return [
            f"{bias.meaning} This model absorbs any constant bias in {listed(curve.absorbed_by)}, "
            "so varying the bias gives no evidence about the conclusion."
        ]
    unused = ["ess", "sd", "median" if curve.point_estimate == "mean" else "mean"]
    table = curve.table.set_index(bias.name)
    table = table[[name for name in table if name.removesuffix("_mcse") not in unused]]
    table.attrs = asked.estimates.attrs
    table.index = pd.Index([f"{value:.3g}" for value in scaled(values)], name=f"bias, as {kind}")
    return [
        f"{bias.meaning} {_what_was_seen(curve, kind, bool(ratio))}",
        table,
        _picture(curve, table.index, bias.picture),
    ]


def _what_was_seen(curve: Any, kind: str, is_ratio: bool) -> str:
    """Name each stretch of the biases analysed over which the decision is not as with no bias."""

    def size(bias: float, error: float | None = None) -> str:
        value, slope = (np.exp(bias), np.exp(bias)) if is_ratio else (bias, 1.0)
        return f"{value:.3g}" if error is None else shown(value, error=error * slope)

    points = curve.tipping_points
    low = size(curve.analysed[0])
    high = size(curve.analysed[-1])
    ends = [low, *map(size, points, curve.tipping_mcse), high]
    # The decision turns at each tipping point, so every other stretch is like that of no bias.
    unbiased = sum(point < 0 for point in points)
    is_met = curve.holds_at_first == (unbiased % 2 == 0)
    changed = [
        f"from {start} to {stop}"
        for position, (start, stop) in enumerate(pairwise(ends))
        if (position - unbiased) % 2
    ]
    outcome = "overturn the claim" if is_met else "meet the criterion"
    found = f"None of them would {outcome}."
    if changed:
        found = f"Allowing for {kind} {' or '.join(changed)} would {outcome}."
    return (
        f"The analysis was repeated at {len(curve.analysed)} biases, from {low} to {high}. {found} "
        "That says nothing of a bias outside this range, and a narrow change between two of the "
        "values would be missed."
    )


def _picture(curve: Any, labels: pd.Index, name: str) -> Picture:
    surfaces = {
        each: curve.surface.pivot(index="a0", columns=curve.over, values=each.column)
        for each in curve.criteria
    }
    caption = (
        "The probability over the bias and a fixed a0. In the blue part it reaches its threshold, "
        "and a black line marks where it does."
    )
    draw = partial(trials.bias_surfaces, surfaces, labels)
    return Picture(name, caption, draw, [2.2] if len(surfaces) == 1 else [1.8] * len(surfaces))
