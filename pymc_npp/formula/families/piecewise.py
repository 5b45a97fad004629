"""The piecewise exponential family: the baseline's hazard is constant between breaks."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import ArmFigures, Outcome
from pymc_npp.formula.families.hazards import ProportionalHazards
from pymc_npp.formula.families.survival import all_flags
from pymc_npp.formula.priors import DefaultPrior, Priors, numbers_text

MOST_BREAKS = 100
_DEFAULT_PIECES = 5
_FLAGS = "group flags"  # among the extras of some patients
# A default piece is in doubt if it holds this share of the trial's events, and its halves differ.
_CROWDED, _UNEQUAL_HAZARDS, _SURE = 0.45, 1.5, 3.0


class PiecewiseExponential(ProportionalHazards):
    """`Intercept` is the log hazard in the first piece, and `baseline` what each later one adds."""

    options = ("horizon", "breaks", "effect_breaks")
    takes_events_at_zero = True

    @cached_property
    def starts(self) -> Array:
        """Of the pieces. One starts wherever the effect changes."""
        own = self._default_starts() if self.breaks is None else given_starts(self.breaks, "breaks")
        return np.union1d(own, self.effect_breaks)

    def _default_starts(self) -> Array:
        times = self.history["y"][self.history["event"] == 1].to_numpy()
        if len(times):
            # Wide pieces assume much of the hazard, so a vague model takes them only if it must.
            starts = _starts_among(times, events_for_a_piece=2 if self.is_vague else 15)
            return _apart_from(starts, self.effect_breaks, times)
        if not self.horizons:
            raise ValueError(
                "The default breaks come from the history's events, or from the horizon, and there "
                "is neither. Pass breaks=, as the protocol states them."
            )
        return np.linspace(0, max(self.horizons), _DEFAULT_PIECES)[:-1]

    @property
    def periods(self) -> list[str]:
        if not self.effect_breaks:
            return []
        ends = [f"{time:.6g}" for time in (0, *self.effect_breaks)]
        return [*(f"{start} to {end}" for start, end in pairwise(ends)), f"after {ends[-1]}"]

    @property
    def words(self) -> str:
        breaks = "no breaks"
        if len(self.starts) > 1:
            breaks = f"breaks at {numbers_text(self.starts[1:]).strip('[]')}"
        if self.periods:
            breaks += f", and an effect in each of the periods {', '.join(self.periods)}"
        return f"piecewise exponential proportional hazards, with {breaks}"

    @property
    def extras(self) -> tuple[str, ...]:
        return ("baseline",) if len(self.starts) > 1 else ()

    def misfit(self, rows: pd.DataFrame) -> tuple[str, str] | None:
        """A short history, or an early horizon, can leave most of the trial in a single piece."""
        times = rows["y"][rows["event"] == 1].to_numpy()
        if self.breaks is not None or not len(times):
            return None
        followed = "the history's events" if self.history["event"].any() else "the horizon"
        for start, end in pairwise([*self.starts, np.inf]):
            own = times[(times > start) & (times <= end)]
            if len(own) > _CROWDED * len(times) and _hazard_changes(rows["y"], own, start, end):
                finding = (
                    f"The default breaks, which follow {followed}, leave "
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
        return priors.coefficient(prior, name, (*self.stratum_dims(priors), dim)), name

    def of_patients(
        self, extras: Extras, in_stratum: Graph | None, in_arm: Graph | None, effect: Graph | None
    ) -> Extras:
        """Each pair of a stratum and an arm has a baseline, and each patient flags for those.

        The predictor has the first period's effect, so what a later one adds is part of a baseline.
        """
        changes = bool(self.periods) and in_arm is not None and effect is not None
        if not (extras and (self.strata or changes)):
            return extras
        baselines = extras["baseline"].reshape((-1, len(self.starts) - 1))
        strata = len(self.strata) or 1
        flags = all_flags(in_stratum, strata)
        if not changes:
            return {"baseline": baselines, _FLAGS: flags}
        assert in_arm is not None and effect is not None
        arms = self.arm_count
        by_arm = np.eye(arms)[:, 1:] @ effect.reshape((arms - 1, len(self.periods)))
        periods = np.searchsorted(self.effect_breaks, self.starts[1:], side="right")
        later = by_arm[:, periods] - by_arm[:, :1]
        stratum, arm = np.divmod(np.arange(strata * arms), arms)
        return {
            "baseline": baselines[stratum] + later[arm],
            _FLAGS: flags[:, stratum] * all_flags(in_arm, arms)[:, arm],
        }

    def _logs(self, extras: Extras) -> Graph:
        """Of the hazard in each piece, over the first's. Any groups have a row each."""
        if not extras:
            return np.zeros(1)
        return extras["baseline"] @ np.eye(len(self.starts))[1:]

    @property
    def _lengths(self) -> Array:
        return np.diff(self.starts, append=np.inf)

    def _exposures(self, times: Graph) -> Graph:
        return (times[..., None] - self.starts).clip(0, self._lengths)

    def _time_at(self, cumulative: Graph, hazards: Graph) -> Graph:
        at_starts = hazards @ self._exposures(self.starts).T
        within = (cumulative[:, None] - at_starts) / hazards
        return within.clip(0, self._lengths).sum(axis=-1)

    def time_after(self, times: Array, further: Array, extras: Extras) -> Array:
        hazards = _of_each(np.exp(self._logs(extras)), extras)
        so_far = (self._exposures(times) * hazards).sum(axis=-1)
        return np.asarray(self._time_at(so_far + further, hazards))

    def log_median(self, eta: Graph, extras: Extras) -> Graph:
        hazards = _of_each(pt.exp(self._logs(extras)), extras)
        return pt.log(self._time_at(np.log(2) * pt.exp(-eta), hazards))

    def cumulative(self, times: Graph, extras: Extras) -> Graph:
        return _over_pieces(self._exposures(times), pt.exp(self._logs(extras)), extras)

    def log_hazard(self, times: Graph, extras: Extras) -> Graph:
        is_past = times[:, None] > np.r_[-np.inf, self.starts[1:]]
        is_within = is_past & (times[:, None] <= np.r_[self.starts[1:], np.inf])
        return _over_pieces(is_within.astype("float64"), self._logs(extras), extras)

    def restricted_mean(self, eta: Graph, extras: Extras, horizon: float) -> Graph:
        lengths = self._exposures(np.array(horizon))
        used = np.count_nonzero(lengths)
        hazards = pt.exp(eta)[:, None] * _of_each(pt.exp(self._logs(extras)[..., :used]), extras)
        within = -pt.expm1(-hazards * lengths[:used]) / hazards
        return (self.survival(eta, extras, self.starts[:used]).T * within).sum(axis=1)

    # Published summaries

    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        """A table serves only if the user says that the hazard is constant."""
        if self.breaks is None or len(self.starts) > 1:
            return super().arm_rows(figures)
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

    def telling_times(self, patients: Outcome) -> Array:
        """The end of each piece, unless the patients' follow-up ends within it.

        For their exposures x there, a hazard that is a line has the same mean over a length of
        sum(x²) / sum(x).
        """
        ends = np.r_[self.starts[1:], 2 * self.starts[-1]]
        last = np.searchsorted(self.starts, patients.y.max()) - 1
        exposures = self._exposures(patients.y)[:, last]
        ends[last] = self.starts[last] + exposures @ exposures / exposures.sum()
        return ends

    def member_through(self, patients: Outcome, heights: Graph) -> tuple[Graph, Extras]:
        exposures = self._exposures(self.telling_times(patients))
        # Far out in the prior, rounding may leave a difference just below 0.
        hazards = pt.log(abs(pt.dot(np.linalg.inv(exposures), pt.exp(heights))))
        return hazards[:1], dict.fromkeys(self.extras, hazards[1:] - hazards[0])


def _of_each(by_group: Graph, extras: Extras) -> Graph:
    """With a row for each patient, if they are in groups."""
    return extras[_FLAGS] @ by_group if _FLAGS in extras else by_group


def _over_pieces(weights: Graph, values: Graph, extras: Extras) -> Graph:
    """A weighted sum over the last axis. The one before it is of patients, or has one entry."""
    flags = extras.get(_FLAGS)
    if weights.ndim == 3:
        sums = pt.dot(weights[:, 0], values.T)
        return sums[:, None] if flags is None else pt.dot(sums, flags.T)
    if flags is None:
        return pt.dot(weights, values)
    # One product with a wide matrix of data is far quicker than a baseline for each patient.
    wide = flags[:, :, None] * weights[:, None, :]
    return pt.dot(wide.reshape((wide.shape[0], -1)), values.ravel())


def _hazard_changes(followed: pd.Series, event_times: Array, start: float, end: float) -> bool:
    """Between the two halves of the events in one piece."""
    middle = np.median(event_times)
    events = np.array([(event_times <= middle).sum(), (event_times > middle).sum()])
    exposures = [(followed.clip(a, b) - a).sum() for a, b in ((start, middle), (middle, end))]
    if not (events.all() and all(exposures)):
        return False
    gap = abs(np.diff(np.log(events / exposures))[0])
    return bool(gap > max(np.log(_UNEQUAL_HAZARDS), _SURE * np.sqrt(np.sum(1 / events))))


def given_starts(given: Any, option: str) -> Array:
    """A first break at 0, or a last one at infinity, only marks an end."""
    if np.size(given) > MOST_BREAKS:
        raise ValueError(f"{option} lists {np.size(given):,} times. Give at most {MOST_BREAKS}.")
    breaks = np.atleast_1d(np.asarray(given, dtype=float)).tolist()
    if breaks[:1] == [0]:
        breaks = breaks[1:]
    if breaks[-1:] == [np.inf]:
        breaks = breaks[:-1]
    starts = np.array([0.0, *breaks])
    if not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
        raise ValueError(f"{option} must be rising times above 0, not {given}.")
    return starts


def _starts_among(times: Array, events_for_a_piece: int) -> Array:
    """Of pieces that share out the times of some events."""
    count = np.clip(len(times) // events_for_a_piece, 1, _DEFAULT_PIECES)
    distinct = np.unique(times)
    at = np.searchsorted(distinct, np.quantile(times, np.arange(1, count) / count, method="lower"))
    at = np.unique(at[at < len(distinct) - 1])
    # Between two events, and at no round number, so that no rounding decides where one falls.
    return np.r_[0, 0.618 * distinct[at] + 0.382 * distinct[at + 1]]


def _apart_from(starts: Array, others: Sequence[float], times: Array) -> Array:
    """Leave out any start that is so near another that few of these events lie between them."""
    own, theirs = (np.searchsorted(np.sort(times), each) for each in (starts, others))
    is_near = (abs(own[:, None] - theirs) < len(times) / len(starts) / 3).any(axis=1)
    return np.asarray(starts[~is_near | (starts == 0)])
