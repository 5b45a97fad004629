"""Proportional hazards: a patient's cumulative hazard is exp(eta) times a baseline's."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import UntilAnEvent
from pymc_npp.formula.families.family import Arms, Estimands, Extras, Family, Outcome, rate_mismatch
from pymc_npp.formula.families.fits import ArmFit, kaplan_meier, survival_curves
from pymc_npp.formula.language.syntax import Column, unbracketed
from pymc_npp.formula.priors import ANY_RATE, DefaultPrior, Priors, PriorScale, numbers_text
from pymc_npp.formula.studies.outcomes import LeftSide

MOST_BREAKS = 100
_DEFAULT_PIECES = 5
# A default piece is in doubt if it holds this share of the trial's events, and its halves differ.
_CROWDED, _UNEQUAL_HAZARDS, _SURE = 0.45, 1.5, 3.0
_QUADRATURE_NODES, _PLOTTED_TIMES = 16, 41


class Survival(Family):
    effect = "log hazard ratio"
    ratio = "a hazard ratio"
    course = UntilAnEvent()
    options: ClassVar[tuple[str, ...]] = ("horizon",)

    @abstractmethod
    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        """The baseline's cumulative hazard."""

    @abstractmethod
    def log_hazard(self, times: Graph, extras: Extras) -> Graph: ...

    @abstractmethod
    def restricted_mean(self, eta: Graph, extras: Extras) -> Graph:
        """Each patient's mean time without an event, up to the horizon."""

    @abstractmethod
    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        """When the baseline's cumulative hazard has grown by `further` since some times."""

    @staticmethod
    def read(left: LeftSide) -> pd.DataFrame:
        time, event = left.parts("Surv", "Surv(time, event)")
        if isinstance(flag := unbracketed(event), Column) and flag.text.casefold() == "cnsr":
            raise left.formula.error(
                f"{flag.text} marks censored times, not events. Write Surv({time.text}, "
                f"{flag.text} == 0)."
            )
        if isinstance(flag, Column) and "censored" in flag.text.casefold():
            finding = f"The event {flag.text!r} is named as if it marked censored times."
            left.suspect(flag, finding, f"If so, write Surv({time.text}, {flag.text} == 0).")
        times = left.numbers(time)
        left.require(time, times >= 0, "A time cannot be negative. Correct or drop those rows.")
        return pd.DataFrame({"y": times, "event": left.events(event)})

    def mismatch(self, first: pd.DataFrame, second: pd.DataFrame) -> tuple[str, float] | None:
        events = np.array([rows["event"].sum() for rows in (first, second)])
        return rate_mismatch("hazard", events, np.array([_exposure(first), _exposure(second)]))

    def separated(self, name: str) -> list[str]:
        return ["Intercept", *self.extras] if name == "baseline" else [name]

    def prior_scale(self, is_shared: bool) -> PriorScale:
        if not (is_shared and (exposure := _exposure(self.history))):
            return ANY_RATE
        return PriorScale(np.log((self.history["event"].sum() + 0.5) / exposure))

    def observe(self, name: str, eta: Graph, outcome: Outcome, extras: Extras) -> None:
        log_hazard = eta + self.log_hazard(outcome.y, extras)
        heights = outcome.event * log_hazard - pt.exp(eta) * self.cumulative(outcome.y, extras)
        pm.Potential(name, heights if outcome.present is None else heights * outcome.present)

    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        further = rng.exponential(size=len(eta)) / np.exp(eta[:, 0])
        return self.time_after(so_far, further, extras)[:, None]

    def survival(self, eta: Graph, times: Array, extras: Extras) -> Graph:
        """With a row for each patient."""
        return pt.exp(-pt.exp(eta)[:, None] * self.cumulative(times, extras))

    def estimands(self, arms: Arms, extras: Extras) -> Estimands:
        words = "the hazard if treated over that under control, for the same covariates"
        if not arms.is_constant:
            words += ", as a geometric mean"
        found = {"hazard_ratio": (pt.exp(arms.difference), words)}
        if self.horizon is None:
            return found
        horizon = np.array([self.horizon])
        alive = arms.means(lambda eta: self.survival(eta, horizon, extras)[:, 0])
        lived = arms.means(lambda eta: self.restricted_mean(eta, extras))
        words = f"time {self.horizon:g} if treated, less that under control"
        return found | {
            "survival_difference": (alive[1] - alive[0], f"the share with no event by {words}"),
            "rmst_difference": (
                lived[1] - lived[0],
                f"the mean time without an event up to {words}",
            ),
        }

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {"events": int(rows["event"].sum()), "time at risk": rows["y"].sum()}

    def fit(self, eta: Graph, rows: pd.DataFrame, extras: Extras) -> tuple[Graph, Any]:
        times = np.linspace(0, 1, _PLOTTED_TIMES) ** 1.5 * rows["y"].max()
        shares = (rows["weight"] / rows["weight"].sum()).to_numpy()
        return pt.dot(shares, self.survival(eta, times, extras)), (times, kaplan_meier(rows))

    def show_fits(self, fits: Sequence[ArmFit]) -> list[Any]:
        return survival_curves(fits)


def _exposure(rows: pd.DataFrame) -> float:
    return float((rows["y"] * np.exp(rows["offset"])).sum())


class Weibull(Survival):
    words = "Weibull proportional hazards, with cumulative hazard exp(predictor) × time ^ shape"  # noqa: RUF001
    extras = ("shape",)

    @staticmethod
    def read(left: LeftSide) -> pd.DataFrame:
        rows = Survival.read(left)
        remedy = (
            "A Weibull time has no events at 0. Give them a small time, drop them, or use "
            "family='piecewise'."
        )
        left.require(left.formula.outcomes[0], (rows["y"] > 0) | (rows["event"] == 0), remedy)
        return rows

    def _typical_time(self, is_shared: bool) -> float:
        """The intercept's prior is about the cumulative hazard at this time."""
        if is_shared and _exposure(self.history):
            return float(self.history["y"].mean())
        return self.horizon or 1.0

    def prior_scale(self, is_shared: bool) -> PriorScale:
        scale = super().prior_scale(is_shared)
        if scale is not ANY_RATE:
            scale = scale._replace(center=scale.center + np.log(self._typical_time(is_shared)))
        if not self.is_vague:
            return scale
        # A log hazard ratio is the shape times a log ratio of times. So it can be far larger than
        # in the other families, and its error grows with it.
        return scale._replace(intercept_width=3 * scale.intercept_width, effect_width=25)

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        return priors.positive(key, name, median=1.0, log_sd=0.75), name

    def in_intercept(self, extras: Extras, is_shared: bool) -> tuple[Graph | None, str]:
        time = self._typical_time(is_shared)
        return extras["shape"] * np.log(time), f", as the log cumulative hazard at time {time:.4g}"

    def levers(self) -> dict[str, float]:
        return {"shape": np.log(self._typical_time(is_shared=True))}

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        power = pt.exp(extras["shape"] * _log(times))
        return power * (times > 0) if isinstance(times, np.ndarray) and not times.all() else power

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        return np.asarray((times ** extras["shape"] + further) ** (1 / extras["shape"]))

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        return pt.log(extras["shape"]) + (extras["shape"] - 1) * _log(times)

    def restricted_mean(self, eta: Graph, extras: Extras) -> Graph:
        """By Gauss-Legendre in the root of time, since the curve may start vertically."""
        assert self.horizon is not None
        roots, weights = special.roots_sh_legendre(_QUADRATURE_NODES)
        return pt.dot(
            self.survival(eta, self.horizon * roots**2, extras), 2 * self.horizon * roots * weights
        )


def _log(times: Graph) -> Graph:
    """A patient who is censored at 0 adds nothing, whatever stands here."""
    if not isinstance(times, np.ndarray):
        return pt.log(times)
    return np.log(np.where(times > 0, times, times.max() or 1))


class PiecewiseExponential(Survival):
    """`Intercept` is the log hazard in the first piece, and `baseline` what each later one adds."""

    options = ("horizon", "breaks")

    @cached_property
    def starts(self) -> Array:
        if self.breaks is not None:
            return _given_starts(self.breaks)
        times = self.history["y"][self.history["event"] == 1].to_numpy()
        if len(times):
            # Wide pieces assume much of the hazard, so a vague model takes them only if it must.
            return _starts_among(times, events_for_a_piece=2 if self.is_vague else 15)
        if self.horizon is None:
            raise ValueError(
                "The default breaks come from the history's events, or from the horizon, and there "
                "is neither. Pass breaks=, as the protocol states them."
            )
        return np.linspace(0, self.horizon, _DEFAULT_PIECES)[:-1]

    @property
    def words(self) -> str:
        breaks = "no breaks"
        if len(self.starts) > 1:
            breaks = f"breaks at {numbers_text(self.starts[1:]).strip('[]')}"
        return f"piecewise exponential proportional hazards, with {breaks}"

    @property
    def extras(self) -> tuple[str, ...]:
        return ("baseline",) if len(self.starts) > 1 else ()

    def misfit(self, rows: pd.DataFrame) -> tuple[str, str] | None:
        """A short history, or a quick one, can leave most of the trial in a single piece."""
        times = rows["y"][rows["event"] == 1].to_numpy()
        if self.breaks is not None or not len(times) or not self.history["event"].any():
            return None
        for start, end in pairwise([*self.starts, np.inf]):
            own = times[(times > start) & (times <= end)]
            if len(own) > _CROWDED * len(times) and _hazard_changes(rows["y"], own, start, end):
                finding = (
                    "The default breaks, which follow the history's events, leave "
                    f"{len(own) / len(times):.0%} of the trial's in the piece from {start:.4g}, "
                    "over which its hazard is far from constant."
                )
                return finding, "Pass breaks=, as the protocol states them."
        return None

    def absorbs_units(self, separate: Collection[str], shares_coefficients: bool) -> bool:
        """The breaks are in one unit for all."""
        return len(self.starts) == 1 and "Intercept" in separate

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        dim = priors.dim("piece", [f"from {start:.6g}" for start in self.starts[1:]])
        meaning = ", as the log of each later piece's hazard over the first's"
        prior = priors.given(key, is_coefficient=True)
        if prior is None:
            prior = DefaultPrior(2.5, meaning=meaning)
        return priors.coefficient(prior, name, (dim,)), name

    def _logs(self, extras: Extras) -> Graph:
        return pt.concatenate([pt.zeros(1), *extras.values()])

    def _exposures(self, times: Graph) -> Graph:
        return (times[:, None] - self.starts).clip(0, np.diff(self.starts, append=np.inf))

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        hazards = np.exp(np.r_[0, extras.get("baseline", ())])
        at_starts = self._exposures(self.starts) @ hazards
        goals = self._exposures(times) @ hazards + further
        piece = np.searchsorted(at_starts, goals, side="right") - 1
        return np.asarray(self.starts[piece] + (goals - at_starts[piece]) / hazards[piece])

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        return pt.dot(self._exposures(times), pt.exp(self._logs(extras)))

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        is_past = times[:, None] > np.r_[-np.inf, self.starts[1:]]
        is_within = is_past & (times[:, None] <= np.r_[self.starts[1:], np.inf])
        return pt.dot(is_within.astype("float64"), self._logs(extras))

    def restricted_mean(self, eta: Graph, extras: Extras) -> Graph:
        [lengths] = self._exposures(np.array([self.horizon]))
        used = np.flatnonzero(lengths)
        hazards = pt.exp(eta)[:, None] * pt.exp(self._logs(extras))[used]
        within = -pt.expm1(-hazards * lengths[used]) / hazards
        return (self.survival(eta, self.starts[used], extras) * within).sum(axis=1)


def _hazard_changes(followed: pd.Series, event_times: Array, start: float, end: float) -> bool:
    """Between the two halves of the events in one piece."""
    middle = np.median(event_times)
    events = np.array([(event_times <= middle).sum(), (event_times > middle).sum()])
    exposures = [(followed.clip(a, b) - a).sum() for a, b in ((start, middle), (middle, end))]
    if not (events.all() and all(exposures)):
        return False
    gap = abs(np.diff(np.log(events / exposures))[0])
    return bool(gap > max(np.log(_UNEQUAL_HAZARDS), _SURE * np.sqrt(np.sum(1 / events))))


def _given_starts(given: Any) -> Array:
    """A first break at 0, or a last one at infinity, only marks an end."""
    if np.size(given) > MOST_BREAKS:
        raise ValueError(f"breaks lists {np.size(given):,} times. Give at most {MOST_BREAKS}.")
    breaks = np.atleast_1d(np.asarray(given, dtype=float)).tolist()
    if breaks[:1] == [0]:
        breaks = breaks[1:]
    if breaks[-1:] == [np.inf]:
        breaks = breaks[:-1]
    starts = np.array([0.0, *breaks])
    if not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
        raise ValueError(f"breaks must be rising times above 0, not {given}.")
    return starts


def _starts_among(times: Array, events_for_a_piece: int) -> Array:
    """Of pieces that share out the times of some events."""
    count = np.clip(len(times) // events_for_a_piece, 1, _DEFAULT_PIECES)
    distinct = np.unique(times)
    at = np.searchsorted(distinct, np.quantile(times, np.arange(1, count) / count, method="lower"))
    at = np.unique(at[at < len(distinct) - 1])
    # Between two events, and at no round number, so that no rounding decides where one falls.
    return np.r_[0, 0.618 * distinct[at] + 0.382 * distinct[at + 1]]
