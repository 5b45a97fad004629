"""The family of densities that the estimators work on, as plain callables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from pymc_npp.backend.sampler import Chains, LogDensity
from pymc_npp.common import Array


def is_finite(density: LogDensity, x: Array) -> bool:
    with np.errstate(all="ignore"):
        value, gradient = density(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


class Sampler(Protocol):
    def __call__(
        self, density: LogDensity, starts: Array, *, tune: int, draws: int, rng: np.random.Generator
    ) -> Chains:
        """Run one Markov chain from each start."""


class Evaluation(NamedTuple):
    log_base: Array  # (point,)
    log_likelihood: Array  # (point, source), finite
    gradient: Array | None  # (point, dimension), of the log density

    def log_density(self, a0: Array) -> Array:
        return self.log_base + self.log_likelihood @ a0


class Effects(NamedTuple):
    """Random effects: coordinates that, times a multiplier, have a normal prior.

    The mean, log sd and log multiplier are linear in the parents. Each is an array of shape
    (1 + parent, effect), with the intercept first. Effects that are correlated, as in a random
    walk, are described by the independent coordinates u in ``x = u @ basis``.
    """

    coordinates: Array
    parents: Array
    location: Array
    log_scale: Array
    log_multiplier: Array
    basis: Array | None = None


class Structure(NamedTuple):
    """Hints on where a funnel or skew may be."""

    pivots: Array  # coordinates that may set the location or scale of others
    bounded: Array  # logs, logits and the like
    effects: Effects | None = None


NO_STRUCTURE = Structure(np.empty(0, dtype=int), np.empty(0, dtype=int))


@dataclass(frozen=True)
class Target:
    """``base(x) * exp(a0 @ l(x))`` on an unconstrained space; its integral is C(a0)."""

    evaluate: Callable[[Array, Array | None], Evaluation]  # of points; with gradients at an a0
    density_at: Callable[[Array], LogDensity]  # of a0
    sample: Sampler
    starts: Array  # dispersed points of finite density
    structure: Structure = NO_STRUCTURE
    draw_base: Callable[[int, np.random.Generator], Array | None] | None = None
    surely_finite: bool = True  # whether C is known to be finite

    @property
    def dimension(self) -> int:
        return int(self.starts.shape[1])

    def log_density(self, points: Array, a0: Array) -> Array:
        return self.evaluate(points, None).log_density(a0)

    def climb(self, a0: Array, starts: Array, evaluations: int = 150) -> Array:
        """Go uphill from each start. Returns the points reached, the highest first."""
        density = self.density_at(a0)

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = density(x)
            if np.isfinite(value) and np.isfinite(gradient).all():
                return -value, -gradient
            return 1e300, np.zeros_like(x)

        with np.errstate(all="ignore"):
            climbs = [
                optimize.minimize(
                    objective, x, jac=True, method="L-BFGS-B", options={"maxfun": evaluations}
                )
                for x in starts
            ]
        ranked = sorted(climbs, key=lambda climb: climb.fun)
        return np.array([climb.x for climb in ranked if climb.fun < 1e300])

    def normal_factor(self, a0: Array, peak: Array) -> Array | None:
        """The Cholesky factor of Laplace's covariance at a peak, or None if it is no peak."""
        steps = 1e-5 * np.eye(len(peak))
        gradients = self.evaluate(np.vstack([peak - steps, peak + steps]), a0).gradient
        if gradients is None or not np.isfinite(gradients).all():
            return None
        precision = np.subtract(*np.split(gradients, 2)) / 2e-5
        try:
            return np.linalg.cholesky(np.linalg.inv((precision + precision.T) / 2))
        except np.linalg.LinAlgError:
            return None
