"""C(a0) at another value b of a pm.Data, from one pool of draws.

A bias is mostly taken up by a shift of the parameters, after which the history has the likelihood
that it had. So the pool is moved along that shift, and weighed again:

    C(a0; b) / C(a0; b0) = sum_i p(x_i + (b - b0) d; a0, b) / q_i  /  sum_i p(x_i; a0, b0) / q_i

That holds for any direction d. With a good one, the two sums err alike, and few points serve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import Curve
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.target import Evaluation

# As a target's `evaluate`, at a value of the pm.Data.
Evaluate = Callable[[Array, Array | None, float], Evaluation]

_POINTS = 1500
_LEAST_ESS = 50  # at each a0 that is checked
_STEP = 1e-4  # of a difference, in spans of the pm.Data's values


@dataclass(frozen=True, eq=False)
class MovedCurve:
    """A fitted curve, times the ratio of two sums over one pool."""

    fitted: Curve
    before: WeightedDraws
    after: WeightedDraws

    def change(self, a0: Array) -> tuple[Array, Array, Array]:
        """In log C; with its error's components, and the effective points behind it."""
        rows, shape = a0.reshape(-1, a0.shape[-1]), a0.shape[:-1]
        before, after = self.before.estimate(rows), self.after.estimate(rows)
        errors = (after.errors - before.errors).reshape(*shape, -1)
        return (after.log_c - before.log_c).reshape(shape), errors, after.ess

    def log_c(self, a0: Array) -> Array:
        return np.asarray(self.fitted.log_c(a0) + self.change(a0)[0])

    def errors(self, a0: Array) -> Array:
        return np.concatenate([self.fitted.errors(a0), self.change(a0)[1]], axis=-1)


class MovingPool:
    """`draws` are of the power prior at the value `start`, and serve the rows of `checked`."""

    def __init__(
        self,
        evaluate: Evaluate,
        draws: WeightedDraws,
        checked: Array,
        start: float,
        span: float,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate, self._checked, self._start = evaluate, checked, start
        self._draws = _thinned(draws, checked, rng)
        self._log_base = evaluate(self._draws.points, None, start).log_base
        ones = checked.max(axis=0)
        typical = draws.sample(ones, 2 * draws.points.shape[1] + 20, rng)
        self._direction = _shift_for_a_unit(evaluate, typical, ones, start, _STEP * span)

    def curve_at(self, value: float, fitted: Curve, tolerance: float) -> MovedCurve | None:
        """None if the pool does not reach that far."""
        points = self._draws.points + (value - self._start) * self._direction
        log_base, log_likelihood, _ = self._evaluate(points, None, value)
        log_weights = self._draws.log_weights + log_base - self._log_base
        if not np.isfinite(log_weights).all():
            return None  # the prior's support has changed
        after = WeightedDraws(points, log_likelihood, log_weights, self._draws.influence)
        curve = MovedCurve(fitted, self._draws, after)
        _, errors, ess = curve.change(self._checked)
        # A prior that has grown wider has mass where the pool has no points, and no error shows it.
        lost = abs(curve.change(np.zeros_like(self._checked[:1]))[0][0])
        is_sure = np.linalg.norm(errors, axis=1).max() < tolerance and ess.min() > _LEAST_ESS
        return curve if is_sure and (self._checked.min() > 0 or lost < tolerance) else None


def _thinned(draws: WeightedDraws, a0: Array, rng: np.random.Generator) -> WeightedDraws:
    """Resample the points by the most that each matters at any of these a0."""
    importance = draws.importance(a0, draws.estimate(a0).log_c)
    chances = importance / importance.sum()
    picked, counts = np.unique(systematic(chances, _POINTS, rng.random()), return_counts=True)
    return replace(
        draws,
        points=draws.points[picked].astype(float),
        log_likelihood=draws.log_likelihood[picked],
        log_weights=draws.log_weights[picked] + np.log(counts / (_POINTS * chances[picked])),
        influence=draws.influence[picked],
    )


def _shift_for_a_unit(
    evaluate: Evaluate, points: Array, a0: Array, value: float, step: float
) -> Array:
    """The shift that best makes up for a unit of the pm.Data, by least squares on the slopes."""
    ahead, behind = (evaluate(points, None, value + each).log_density(a0) for each in (step, -step))
    slopes = np.column_stack([evaluate(points, a0, value).gradient, np.ones(len(points))])
    by_value = (ahead - behind) / (2 * step)
    if not (np.isfinite(slopes).all() and np.isfinite(by_value).all()):
        return np.zeros(points.shape[1])
    return np.asarray(np.linalg.lstsq(slopes, -by_value)[0][:-1])
