"""Normalized Student-t proposals: their density and their draws."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from pymc_npp.basics.nuts import LogDensity
from pymc_npp.basics.resampling import REPLICATES, SOBOL_BITS, shifted
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.chart import times
from pymc_npp.normalizer.proposals.skew import SkewedChart
from pymc_npp.normalizer.target import BatchDensity

_GRAIN = 2.0**-16  # NUTS sees log densities and gradients rounded to multiples of this


@dataclass(frozen=True, eq=False)
class Proposal:
    """A multivariate Student-t, in the straight coordinates of a chart if there is one."""

    mean: Array
    factor: Array  # lower Cholesky factor of the scale matrix
    df: float
    chart: SkewedChart | None = None

    @cached_property
    def _inverse_factor(self) -> Array:
        identity = np.eye(len(self.mean))
        return linalg.solve_triangular(self.factor, identity, lower=True)

    def whiten(self, x: Array) -> tuple[Array, Array]:
        """Return the spherical coordinates z of x, and log |dx/dz|."""
        y, log_volume = self.chart.straighten(x) if self.chart else (x, np.zeros(len(x)))
        z = times(y - self.mean, self._inverse_factor.T)
        return z, log_volume + np.log(np.diag(self.factor)).sum()

    def color(self, z: Array) -> Array:
        """The inverse of `whiten`: from spherical coordinates z to x."""
        y = self.mean + z @ self.factor.T
        return self.chart.restore(y)[0] if self.chart else y

    def pulled_back(self, density: BatchDensity) -> BatchDensity:
        """Express a density in the coordinates where this proposal is spherical."""

        def spherical(z: Array) -> tuple[Array, Array]:
            y = self.mean + z @ self.factor.T
            if self.chart is None:
                value, gradient = density(y)
                return value, gradient @ self.factor
            x, log_volume = self.chart.restore(y)
            value, gradient = density(x)
            return value + log_volume, self.chart.pull_back(y, gradient) @ self.factor

        return spherical

    def whitened(self, density: LogDensity) -> LogDensity:
        """Like `pulled_back`, for NUTS, which takes one point at a time."""
        spherical = self.pulled_back(cast(BatchDensity, density))
        return lambda z: _coarsened(*spherical(z))

    def log_density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            z, log_volume = self.whiten(np.asfortranarray(x))
            values = log_t(np.einsum("ij,ij->i", z, z), self.df, len(self.mean)) - log_volume
        return np.where(np.isnan(values), -np.inf, values)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw at least `count` points, as `REPLICATES` independent runs of equal length.

        Importance weights vary mostly with the radius and with skew, so each run takes its
        radii from the first Sobol coordinate and mirrors every point.
        """
        dimension = len(self.mean)
        power = max(0, int(np.ceil(np.log2(count / (2 * REPLICATES)))))
        net = qmc.Sobol(dimension + 1, bits=SOBOL_BITS, seed=rng).random_base2(power)
        uniform = shifted(net, REPLICATES, rng)
        # For a Student-t, df / (df + radius ** 2) has a beta distribution.
        share = special.betaincinv(self.df / 2, dimension / 2, uniform[..., :1])
        direction = special.ndtri(uniform[..., 1:])
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        z = direction * np.sqrt(self.df * (1 - share) / share)
        with np.errstate(all="ignore"):
            return self.color(np.concatenate([z, -z], axis=1).reshape(-1, dimension))

    def widened(self, ratio: float) -> "Proposal":
        return replace(self, factor=self.factor * ratio)


@dataclass(frozen=True, eq=False)
class Margins:
    """Independent Student-t margins.

    One coordinate may stray while the rest stay put, as a log sd does when it heads for -inf.
    """

    center: Array
    scale: Array
    df: float = 2.0

    @classmethod
    def of(cls, points: Array) -> "Margins":
        low, center, high = np.nanpercentile(points, [16, 50, 84], axis=0)
        return cls(center, (high - low) / 2 + 1e-300)

    def log_density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            terms = log_t(((x - self.center) / self.scale) ** 2, self.df, 1) - np.log(self.scale)
        return np.nan_to_num(terms, nan=-np.inf).sum(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw at least `count` points: a multiple of `REPLICATES`."""
        shape = (REPLICATES * math.ceil(count / REPLICATES), len(self.center))
        return self.center + self.scale * rng.standard_t(self.df, shape)


def _coarsened(value: Array, gradient: Array) -> tuple[float, Array]:
    """Drop the last bits, which differ between fresh and cached code. NUTS would magnify that."""
    return float(np.rint(value / _GRAIN) * _GRAIN), np.rint(gradient / _GRAIN) * _GRAIN


def log_t(squared_radius: Array, df: float, dimension: int) -> Array:
    """The log density of a standard multivariate Student-t, from the squared distance to 0."""
    constant = special.gammaln((df + dimension) / 2) - special.gammaln(df / 2)
    constant -= dimension / 2 * np.log(df * np.pi)
    return constant - (df + dimension) / 2 * np.log1p(squared_radius / df)
