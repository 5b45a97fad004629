"""Proportional hazards: a patient's cumulative hazard is exp(eta) times a baseline's."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import UntilAnEvent
from pymc_npp.formula.families.family import (
    ArmFigures,
    Arms,
    Estimands,
    Extras,
    Family,
    Outcome,
    log_rate,
    rate_mismatch,
)
from pymc_npp.formula.families.fits import ArmFit, kaplan_meier, survival_curves
from pymc_npp.formula.families.inverse import inverted
from pymc_npp.formula.language.syntax import Column, unbracketed
from pymc_npp.formula.priors import ANY_RATE, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide

_PLOTTED_TIMES = 41


class Survival(Family):
    effect = "log hazard ratio"
    ratio = "a hazard ratio"
    scale = "hazard_ratio"
    level = "hazard, over that of a typical study"
    has_curves = True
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
        return rate_mismatch(
            "hazard", events, np.array([time_at_risk(first), time_at_risk(second)])
        )

    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        return log_rate(rows["event"].sum(), time_at_risk(rows))

    def separated(self, name: str) -> list[str]:
        return ["Intercept", *self.extras] if name == "baseline" else [name]

    def prior_scale(self, is_shared: bool) -> PriorScale:
        if not (is_shared and (exposure := time_at_risk(self.history))):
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

    @property
    def has_constant_hazard(self) -> bool:
        return False

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        if not self.has_constant_hazard:
            raise ValueError(
                "a table's events and exposure give only a constant hazard. Pass "
                "family='piecewise' with breaks=[], or give the study's curve as published.curve."
            )
        figures.require("n", "events", "exposure")
        figures.require_patients_for_events()
        has_event = np.arange(figures.n) < figures.events
        return pd.DataFrame({"y": figures.exposure / figures.n, "event": 1.0 * has_event})

    def arm_level(self, figures: ArmFigures, eta: Graph, shares: Array) -> Graph:
        """Patients at high risk leave sooner, and so have less of the exposure.

        All are taken to be followed for the time that would give the published share of events.
        """
        if len(shares) == 1:
            return eta[0]
        hazards = pt.exp(eta)
        events = np.clip(figures.events, 0.5, figures.n - 0.5)
        follow_up = -np.log1p(-events / figures.n) * figures.exposure / events
        risks = -pt.expm1(-hazards * follow_up)
        return pt.log(pt.dot(shares, risks) / pt.dot(shares, risks / hazards))

    def arm_fit(self, figures: ArmFigures, level: Graph) -> tuple[Graph, float]:
        return pt.exp(level), figures.events / figures.exposure

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        rate = pt.exp(self.arm_level(figures, eta, shares))
        pm.Poisson(name, figures.exposure * rate, observed=int(figures.events))

    def observe_curve(
        self, name: str, patients: Outcome, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        """The patients get the member of this family that is nearest to the curve of the mix.

        Under the mix's own density, any wiggle in a curve would pass for evidence on the slopes.
        """
        if len(shares) > 1:
            logs = pt.log(self.cumulative(self.telling_times(patients), extras))
            eta, extras = self.member_through(patients, _of_a_mix(eta, shares, logs))
        self.observe(name, eta, patients, extras)

    @property
    def baseline_keys(self) -> tuple[str, ...]:
        return self.extras

    def behind_curve(
        self, patients: Outcome, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        logs = level + pt.log(self.cumulative(self.telling_times(patients), extras))
        start = logs - pt.dot(shares, rest)
        return self.member_through(
            patients, inverted(partial(_of_a_mix, rest, shares), logs, start)
        )

    @abstractmethod
    def telling_times(self, patients: Outcome) -> Array:
        """Those at which a fit to such patients meets their true cumulative hazard."""

    @abstractmethod
    def member_through(self, patients: Outcome, logs: Graph) -> tuple[Graph, Extras]:
        """The predictor and the extras that have this log cumulative hazard at those times."""

    def level_of(self, eta: Array, common: Array) -> Array:
        return np.asarray(np.exp(eta - common))

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        return {"events": int(rows["event"].sum()), "time at risk": rows["y"].sum()}

    def fit(self, eta: Graph, rows: pd.DataFrame, extras: Extras) -> tuple[Graph, Any]:
        shares = (rows["weight"] / rows["weight"].sum()).to_numpy()
        return self.curve_fit(rows, eta, shares, extras)

    def curve_fit(
        self, rows: pd.DataFrame, eta: Graph, shares: Array, extras: Extras
    ) -> tuple[Graph, Any]:
        times = np.linspace(0, 1, _PLOTTED_TIMES) ** 1.5 * rows["y"].max()
        return pt.dot(shares, self.survival(eta, times, extras)), (times, kaplan_meier(rows))

    def show_fits(self, fits: Sequence[ArmFit]) -> list[Any]:
        return survival_curves(fits)


def _of_a_mix(eta: Graph, shares: Array, log_baseline: Graph) -> Graph:
    """The log cumulative hazard, log(-log(shares @ survival)), written so as not to round off."""
    least = disconnected_grad(eta.min())
    lowest = pt.exp(least + log_baseline)
    excess = pt.expm1(eta - least)[:, None] * lowest
    return pt.log(lowest - pt.log1p(pt.dot(shares, pt.expm1(-excess))))


def time_at_risk(rows: pd.DataFrame) -> float:
    return float((rows["y"] * np.exp(rows["offset"])).sum())
