"""A published estimate of the treatment's effect, with a normal error on the link scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.digits import percent
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import EffectFigures, Family
from pymc_npp.formula.summaries.kind import Published
from pymc_npp.published.limits import read_patients

_RATIOS = ("odds_ratio", "rate_ratio", "hazard_ratio", "time_ratio")
_SCALES = ("effect", "mean_difference", *_RATIOS)
# An exact or a profile interval is lopsided, by up to this share of its half-width.
_LOPSIDED = 0.15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PublishedEstimate(Published):
    """The result of `published.estimate`.

    Attributes
    ----------
    figures : tuple
        Its `value` and `se` on the link scale, and its `n`.
    """

    scale: str
    stated: str
    figures: EffectFigures

    is_of_an_arm = False

    @property
    def words(self) -> str:
        return self.stated

    def rows(self, family: Family) -> pd.DataFrame:
        if self.scale not in ("effect", family.scale):
            raise ValueError(
                f"{self.words} is on a scale that this family lacks. Give its {family.scale}, or "
                f"as effect its {family.effect}, or give the study's arms."
            )
        if family.periods:
            raise ValueError(
                f"{self.words} is of all times together, but the effect differs between periods. "
                "Give the curves of the study's arms, or leave out effect_breaks."
            )
        return family.effect_rows(self.figures)

    def observe(self, name: str, family: Family, eta: Graph, shares: Array, extras: Extras) -> None:
        pm.Normal(
            name, eta[0], np.float64(self.figures.se), observed=np.float64(self.figures.value)
        )


def estimate(
    *,
    interval: Sequence[float] | None = None,
    se: float | None = None,
    level: float = 0.95,
    n: int | None = None,
    arm: Any = None,
    **one: float,
) -> PublishedEstimate:
    """A paper's estimate of the treatment's effect, as a history that informs that alone.

    Parameters
    ----------
    interval : pair of float, optional
        Its confidence interval, on its own scale.
    se : float, optional
        Or its standard error, on the link scale: for a ratio, that of its log.
    level : float
        Of the interval.
    n : int, optional
        Its patients, in both arms together. The report counts those borrowed by it.
    arm : optional
        The treated arm, if the trial has several.
    **one
        The estimate of treated against control, as one of `effect`, which is on the link scale,
        `mean_difference`, `odds_ratio`, `rate_ratio`, `hazard_ratio` and `time_ratio`.

    Returns
    -------
    PublishedEstimate

    Examples
    --------
    >>> import pymc_npp as npp
    >>> npp.published.estimate(hazard_ratio=0.72, interval=(0.58, 0.89), n=640)
    <published: hazard ratio 0.72 (95% interval 0.58 to 0.89)>
    """
    if len(one) != 1 or not set(one) <= set(_SCALES):
        raise TypeError(
            f"Give the estimate under one of {listed(_SCALES)}, not {listed(one)}. For a risk "
            "ratio or a risk difference, give the study's arms with published.arms."
        )
    [(scale, value)] = one.items()
    is_ratio = scale in _RATIOS
    lowest = 0 if is_ratio else -np.inf
    value = number_between(scale, value, lowest, np.inf)
    level = number_between("level", level, 0.5, 1, "[)")
    words = f"{scale.replace('_', ' ')} {value:g}"
    if interval is None and se is None:
        raise ValueError(f"The {words} needs its precision. Pass interval= or se=.")
    if se is not None:
        se = number_between("se", se, 0, np.inf)
        precision = f"standard error {se:g}{' of its log' if is_ratio else ''}"
    if interval is not None:
        if np.shape(interval) != (2,):
            raise ValueError(f"The interval of the {words} must be two numbers, not {interval!r}.")
        low, high = sorted(number_between("interval", end, lowest, np.inf) for end in interval)
        precision = f"{percent(level)} interval {low:g} to {high:g}"
        se = _standard_error(value, low, high, se, level, is_ratio, f"{words} ({precision})")
    assert se is not None
    patients = np.nan if n is None or pd.isna(n) else read_patients(n, f"n of the {words}")
    figures = EffectFigures(float(np.log(value)) if is_ratio else value, se, patients)
    return PublishedEstimate(
        scale=scale, stated=f"{words} ({precision})", figures=figures, n=patients, arm=arm
    )


def _standard_error(
    value: float, low: float, high: float, se: float | None, level: float, is_ratio: bool, what: str
) -> float:
    """That of the interval, unless it is given. The figures may be off by half their last digit."""
    figures = np.array([low, value, high])
    places = max(
        -int(Decimal(repr(each)).normalize().as_tuple().exponent) for each in (low, value, high)
    )
    rounding = np.full(3, 10.0 ** -max(places, 0) / 2)
    if is_ratio:
        figures, rounding = np.log(figures), rounding / figures
    half_width = (figures[2] - figures[0]) / 2
    slack = _LOPSIDED * half_width + (rounding[0] + rounding[2]) / 2
    off_centre = abs(figures[1] - (figures[0] + figures[2]) / 2)
    if not low < value < high or off_centre > slack + rounding[1]:
        scale = " on the log scale" if is_ratio else ""
        raise ValueError(
            f"The published {what} does not lie midway in its interval{scale}. Check the three "
            "figures and their scale, or pass se= in place of the interval."
        )
    width_in_errors = special.ndtri((1 + level) / 2)
    if se is None:
        return float(half_width / width_in_errors)
    if abs(se * width_in_errors - half_width) > slack:
        raise ValueError(
            f"The published {what} has a standard error of {half_width / width_in_errors:.3g} on "
            f"the link scale, but se is {se:g}. Pass one of the two."
        )
    return se
