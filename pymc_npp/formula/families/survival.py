"""Times to an event, some of them censored: all that the survival families share."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import UntilAnEvent
from pymc_npp.formula.families.estimands import Arms, Axis, Estimand, Estimands, Extras, UnderArm
from pymc_npp.formula.families.family import ArmFigures, Family, Outcome, rate_mismatch
from pymc_npp.formula.families.fits import ArmFit, survival_curves
from pymc_npp.formula.families.median import marginal_median
from pymc_npp.formula.language.syntax import Column, unbracketed
from pymc_npp.formula.priors import Priors
from pymc_npp.formula.studies.outcomes import LeftSide

_PLOTTED_TIMES = 41
# The curve of a mix of patients crosses its fit by two parameters near these quantiles of its
# events, whether few are censored or most.
_CROSSINGS = (0.28, 0.96)


class Survival(Family):
    level_estimand = "median_by_arm"
    has_curves = True
    course = UntilAnEvent()
    options: ClassVar[tuple[str, ...]] = ("horizon",)
    takes_events_at_zero: ClassVar[bool] = False

    @abstractmethod
    def survival(self, eta: Graph, extras: Extras, times: Graph) -> Graph:
        """With a row for each time, and a column for each patient."""

    @abstractmethod
    def log_median(self, eta: Graph, extras: Extras) -> Graph: ...

    @abstractmethod
    def restricted_mean(self, eta: Graph, extras: Extras, horizon: float) -> Graph:
        """Each patient's mean time without an event, up to the horizon."""

    @abstractmethod
    def ratio_estimand(self, arms: Arms) -> Estimands: ...

    # Reading, and comparing studies

    @classmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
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
        events = left.events(event)
        if not cls.takes_events_at_zero:
            remedy = (
                "This family has no events at 0. Give them a small time, drop them, or use "
                "family='piecewise'."
            )
            left.require(time, (times > 0) | (events == 0), remedy)
        return pd.DataFrame({"y": times, "event": events})

    def mismatch(self, first: pd.DataFrame, second: pd.DataFrame) -> tuple[str, float] | None:
        events = np.array([rows["event"].sum() for rows in (first, second)])
        exposures = np.array([self.time_at_risk(rows) for rows in (first, second)])
        return rate_mismatch("hazard", events, exposures)

    def time_at_risk(self, rows: pd.DataFrame) -> float:
        """That of patients with no offset who would have as many events."""
        return float((rows["y"] * np.exp(rows["offset"])).sum())

    def separated(self, name: str) -> list[str]:
        return ["Intercept", *self.extras] if name == "baseline" else [name]

    def stratum_dims(self, priors: Priors) -> tuple[str, ...]:
        return (priors.dim("stratum", self.strata),) if self.strata else ()

    def of_patients(
        self, extras: Extras, in_stratum: Graph | None, in_arm: Graph | None, effect: Graph | None
    ) -> Extras:
        if not self.strata:
            return extras
        flags = all_flags(in_stratum, len(self.strata))
        return {key: flags @ value for key, value in extras.items()}

    # Estimands

    @property
    def _horizon_axis(self) -> Axis | None:
        if not isinstance(self.horizon, tuple):
            return None
        return "horizon", [int(time) if time.is_integer() else time for time in self.horizons]

    @property
    def _when(self) -> str:
        return "each horizon" if self._horizon_axis else f"time {self.horizons[0]:g}"

    def _alive(self, eta: Graph, extras: Extras) -> Graph:
        shares = self.survival(eta, extras, np.array(self.horizons))
        return shares if self._horizon_axis else shares[0]

    def _lived(self, eta: Graph, extras: Extras) -> Graph:
        means = [self.restricted_mean(eta, extras, horizon) for horizon in self.horizons]
        return pt.stack(means) if self._horizon_axis else means[0]

    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        longest = float(np.nan_to_num(rows["y"].max(), nan=np.inf))  # a plan has no times yet
        median = marginal_median(
            lambda times: patients.mean(partial(self.survival, times=times)),
            self.log_median(patients.eta + patients.offset, patients.extras),
            longest,
        )
        found = {"median_by_arm": Estimand(median, "the median time to an event", cut_off=longest)}
        if self.horizons:
            axis = self._horizon_axis
            alive = f"the share with no event by {self._when}"
            lived = f"the mean time without an event up to {self._when}"
            found["survival_by_arm"] = Estimand(patients.mean(self._alive), alive, axis)
            found["rmst_by_arm"] = Estimand(patients.mean(self._lived), lived, axis)
        return found

    def estimands(self, arms: Arms) -> Estimands:
        found = self.ratio_estimand(arms)
        if self.horizons:
            axis = self._horizon_axis
            words = f"{self._when} if treated, less that under control"
            control, treated = arms.means(self._alive)
            meaning = f"the share with no event by {words}"
            found["survival_difference"] = Estimand(treated - control, meaning, axis)
            control, treated = arms.means(self._lived)
            meaning = f"the mean time without an event up to {words}"
            found["rmst_difference"] = Estimand(treated - control, meaning, axis)
        return found

    # Published summaries

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        raise ValueError(
            "a table's events and exposure give only a constant hazard. Pass family='piecewise' "
            "with breaks=[] and no effect_breaks, or give the study's curve as "
            "published.curve."
        )

    def observe_curve(
        self, name: str, patients: Outcome, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        """The patients get the member of this family that is nearest to the curve of the mix.

        Under the mix's own density, any wiggle in a curve would pass for evidence on the slopes.
        """
        if len(shares) > 1:
            times = self.telling_times(patients)
            eta, extras = self.member_through(patients, self.of_a_mix(eta, extras, shares, times))
        self.observe(name, eta, patients, extras)

    def telling_times(self, patients: Outcome) -> Array:
        """Those at which a fit to such patients meets their true curve."""
        times = patients.y[patients.event == 1] if patients.event.any() else patients.y
        early, late = np.quantile(times, _CROSSINGS)
        return np.array([min(early, late / 2), late])

    @abstractmethod
    def of_a_mix(self, eta: Graph, extras: Extras, shares: Array, times: Array) -> Graph:
        """The curve of some patients together, on the scale that `member_through` takes."""

    @abstractmethod
    def member_through(self, patients: Outcome, heights: Graph) -> tuple[Graph, Extras]:
        """The predictor and the extras whose curve has these heights at the telling times."""

    # The report

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {"events": int(rows["event"].sum()), "time at risk": rows["y"].sum()}

    def fit(self, eta: Graph, rows: pd.DataFrame, extras: Extras) -> tuple[Graph, Any]:
        shares = (rows["weight"] / rows["weight"].sum()).to_numpy()
        return self.curve_fit(rows, eta, shares, extras)

    def curve_fit(
        self, rows: pd.DataFrame, eta: Graph, shares: Array, extras: Extras
    ) -> tuple[Graph, Any]:
        times = np.linspace(0, 1, _PLOTTED_TIMES) ** 1.5 * rows["y"].max()
        curve = pt.dot(self.survival(eta, extras, times), shares)
        return curve, (times, rows[["y", "event", "weight"]])

    def show_fits(self, fits: Sequence[ArmFit], outcome: str) -> list[Any]:
        return survival_curves(fits, outcome)


def all_flags(but_first: Graph | None, count: int) -> Graph:
    """With a column for the first group too. None is one row, of the first group."""
    identity = np.eye(count)
    return (
        identity[:1]
        if but_first is None
        else identity[0] + but_first @ (identity[1:] - identity[0])
    )


def log_time(times: Graph) -> Graph:
    """A time of 0 gets a finite log, which `after_zero` then takes out."""
    if not isinstance(times, np.ndarray):
        return pt.log(times)
    return np.log(np.where(times > 0, times, times.max() or 1))


def after_zero(values: Graph, times: Graph) -> Graph:
    """0 at any time of 0, which a plan never has."""
    return values * (times > 0) if isinstance(times, np.ndarray) and not times.all() else values
