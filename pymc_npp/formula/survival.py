"""Proportional hazards: a patient's cumulative hazard is exp(eta) times a baseline's."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.common import Array
from pymc_npp.formula.families import WIDTH, Arms, Family, Scale
from pymc_npp.formula.outcomes import Outcomes
from pymc_npp.formula.priors import Graph, Priors, numbers_text

_MOST_PIECES, _EVENTS_FOR_A_PIECE = 5, 15
_NODES = 16


class Survival(Family):
    effect, ratio, is_potential = "log hazard ratio", "a hazard ratio", True
    options: ClassVar[tuple[str, ...]] = ("horizon",)
    read = Outcomes.times

    def cumulative(self, times: Array, extras: dict[str, Graph]) -> Graph:
        raise NotImplementedError

    def log_hazard(self, times: Array, extras: dict[str, Graph]) -> Graph:
        raise NotImplementedError

    def restricted_mean(self, eta: Graph, extras: dict[str, Graph]) -> Graph:
        raise NotImplementedError

    def scale(self) -> Scale:
        exposure = (self.history["y"] * np.exp(self.history["offset"])).sum()
        return (
            Scale(np.log((self.history["event"].sum() + 0.5) / exposure))
            if exposure
            else Scale(width=4 * WIDTH)
        )

    def observe(self, name: str, eta: Graph, data: pd.DataFrame, extras: dict[str, Graph]) -> None:
        pm.Potential(
            name, self.log_density(eta, data["y"].to_numpy(), data["event"].to_numpy(), extras)
        )

    def log_density(self, eta: Graph, y: Graph, events: Graph, extras: dict[str, Graph]) -> Graph:
        return events * (eta + self.log_hazard(y, extras)) - pt.exp(eta) * self.cumulative(
            y, extras
        )

    def time_after(self, times: Array, further: Array, extras: dict[str, Array]) -> Array:
        """When the baseline's cumulative hazard has grown by `further` since some times."""
        raise NotImplementedError

    def survival(self, eta: Graph, times: Array, extras: dict[str, Graph]) -> Graph:
        """With a row for each patient."""
        return pt.exp(-pt.exp(eta)[:, None] * self.cumulative(times, extras))

    def estimands(self, arms: Arms, extras: dict[str, Graph]) -> dict[str, tuple[Graph, str]]:
        words = "the hazard if treated over that under control, for the same covariates"
        words += "" if arms.is_constant else ", as a geometric mean"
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


class Weibull(Survival):
    words = "Weibull proportional hazards, with cumulative hazard exp(predictor) × time ^ shape"  # noqa: RUF001
    extras = ("shape",)

    read = Outcomes.weibull_times

    @cached_property
    def _typical_time(self) -> float:
        return float(np.nan_to_num(self.history["y"].mean())) or self.horizon or 1.0

    def scale(self) -> Scale:
        found = super().scale()
        return found._replace(
            center=found.center + np.log(self._typical_time) * (found.width == WIDTH)
        )

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        return priors.positive(key, name, 1.0, 0.75)

    def in_intercept(self, extras: dict[str, Graph]) -> tuple[Graph, str]:
        words = f", as the log cumulative hazard at time {self._typical_time:.4g}"
        return extras["shape"] * np.log(self._typical_time), words

    def cumulative(self, times: Array, extras: dict[str, Graph]) -> Graph:
        power = pt.exp(extras["shape"] * _log(times))
        return power * (times > 0) if isinstance(times, np.ndarray) and not times.all() else power

    def time_after(self, times: Array, further: Array, extras: dict[str, Array]) -> Array:
        return np.asarray((times ** extras["shape"] + further) ** (1 / extras["shape"]))

    def log_hazard(self, times: Array, extras: dict[str, Graph]) -> Graph:
        return pt.log(extras["shape"]) + (extras["shape"] - 1) * _log(times)

    def restricted_mean(self, eta: Graph, extras: dict[str, Graph]) -> Graph:
        """By Gauss-Legendre in the root of time, since the curve may start vertically."""
        assert self.horizon is not None
        roots, weights = special.roots_sh_legendre(_NODES)
        return pt.dot(
            self.survival(eta, self.horizon * roots**2, extras), 2 * self.horizon * roots * weights
        )


def _log(times: Graph) -> Graph:
    """A patient who is censored at 0 adds nothing, whatever stands here."""
    if not isinstance(times, np.ndarray):
        return pt.log(times)
    return np.log(np.where(times > 0, times, times.max() or 1))


class Piecewise(Survival):
    """`Intercept` is the log hazard in the first piece, and `baseline` what each later one adds."""

    options = ("horizon", "breaks")

    @cached_property
    def starts(self) -> Array:
        if self.breaks is not None:
            breaks = np.atleast_1d(np.asarray(self.breaks, dtype=float))
            starts = np.r_[
                0, breaks[int(0 in breaks[:1]) : len(breaks) - int(np.inf in breaks[-1:])]
            ]
            if not (np.isfinite(starts).all() and (np.diff(starts) > 0).all()):
                raise ValueError(f"breaks must be rising times above 0, not {self.breaks}.")
            return starts
        times = self.history["y"][self.history["event"] == 1].to_numpy()
        if not len(times) and self.horizon is None:
            raise ValueError(
                "The default breaks come from the history's events, or from the horizon, and there "
                "is neither. Pass breaks=, as the protocol states them."
            )
        if not len(times):
            return np.linspace(0, self.horizon or 0, _MOST_PIECES)[:-1]
        # Between two events, so that no rounding decides on which side one falls.
        count, distinct = (
            np.clip(len(times) // _EVENTS_FOR_A_PIECE, 1, _MOST_PIECES),
            np.unique(times),
        )
        at = np.searchsorted(
            distinct, np.quantile(times, np.arange(1, count) / count, method="lower")
        )
        at = np.unique(at[at < len(distinct) - 1])
        return np.r_[0, 0.618 * distinct[at] + 0.382 * distinct[at + 1]]

    @property
    def words(self) -> str:  # type: ignore[override]
        breaks = (
            f"breaks at {numbers_text(self.starts[1:]).strip('[]')}" if self.extras else "no breaks"
        )
        return f"piecewise exponential proportional hazards, with {breaks}"

    @property
    def extras(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("baseline",) * (len(self.starts) > 1)

    def extra(self, priors: Priors, key: str, name: str) -> Graph:
        dim = priors.dim("piece", [f"from {start:.6g}" for start in self.starts[1:]])
        meaning = ", as the log of each later piece's hazard over the first's"
        return priors.coefficient(key, name, (dim,), 0, 1.0, WIDTH / 2, meaning=meaning)

    def _logs(self, extras: dict[str, Graph]) -> Graph:
        return pt.concatenate([pt.zeros(1), *extras.values()])

    def _exposures(self, times: Graph) -> Graph:
        return (times[:, None] - self.starts).clip(0, np.diff(self.starts, append=np.inf))

    def time_after(self, times: Array, further: Array, extras: dict[str, Array]) -> Array:
        hazards = np.exp(np.r_[0, extras.get("baseline", ())])
        at_starts = self._exposures(self.starts) @ hazards
        goals = self._exposures(times) @ hazards + further
        piece = np.searchsorted(at_starts, goals, side="right") - 1
        return np.asarray(self.starts[piece] + (goals - at_starts[piece]) / hazards[piece])

    def cumulative(self, times: Array, extras: dict[str, Graph]) -> Graph:
        return pt.dot(self._exposures(times), pt.exp(self._logs(extras)))

    def log_hazard(self, times: Array, extras: dict[str, Graph]) -> Graph:
        is_past = times[:, None] > np.r_[-np.inf, self.starts[1:]]
        is_within = is_past & (times[:, None] <= np.r_[self.starts[1:], np.inf])
        return pt.dot(is_within.astype("float64"), self._logs(extras))

    def restricted_mean(self, eta: Graph, extras: dict[str, Graph]) -> Graph:
        [lengths] = self._exposures(np.array([self.horizon]))
        used = np.flatnonzero(lengths)
        hazards = pt.exp(eta)[:, None] * pt.exp(self._logs(extras))[used]
        within = -pt.expm1(-hazards * lengths[used]) / hazards
        return (self.survival(eta, self.starts[used], extras) * within).sum(axis=1)
