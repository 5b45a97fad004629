"""Normalized Student-t proposals: their density, their draws and their fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from pymc_npp.common import Array
from pymc_npp.convergence import normalized, weight_ess
from pymc_npp.reweight.chart import Chart, fit_chart
from pymc_npp.target import LogDensity

# Every sample is made of this many independent parts; their spread gives the standard errors.
REPLICATES = 16

_DEGREES_OF_FREEDOM = np.array([1.5, 3.0, 5.0, 8.0, 14.0, 25.0, 50.0, 120.0])
_WIDENINGS = np.array([0.5, 0.6, 0.7, 0.78, 0.85, 0.92, 0.96, 1.0, 1.04, 1.1, 1.2, 1.4, 1.7])
_SOBOL_BITS = 30


@dataclass(frozen=True)
class Proposal:
    """A multivariate Student-t, in the straight coordinates of a chart if there is one."""

    mean: Array
    factor: Array  # lower Cholesky factor of the scale matrix
    df: float
    chart: Chart | None = None

    @cached_property
    def _inverse_factor(self) -> Array:
        identity = np.eye(len(self.mean))
        return np.asarray(linalg.solve_triangular(self.factor, identity, lower=True))

    def whiten(self, x: Array) -> tuple[Array, Array]:
        """Return the spherical coordinates z of x, and log |dx/dz|."""
        y, log_volume = self.chart.straighten(x) if self.chart else (x, np.zeros(len(x)))
        z = (y - self.mean) @ self._inverse_factor.T
        return z, log_volume + np.log(np.diag(self.factor)).sum()

    def color(self, z: Array) -> Array:
        y = self.mean + z @ self.factor.T
        return self.chart.restore(y)[0] if self.chart else y

    def whitened(self, density: LogDensity) -> LogDensity:
        """Express a density in the coordinates where this proposal is spherical."""
        mean, factor, chart = self.mean, self.factor, self.chart

        def affine(z: Array) -> tuple[float, Array]:
            value, gradient = density(mean + factor @ z)
            return value, gradient @ factor

        if chart is None:
            return affine

        def straight(z: Array) -> tuple[float, Array]:
            y = mean + factor @ z
            x, log_volume = chart.restore(y)
            value, gradient = density(x)
            return value + float(log_volume), chart.pull_back(y, gradient) @ factor

        return straight

    def log_density(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            z, log_volume = self.whiten(x)
            values = _log_t(np.einsum("ij,ij->i", z, z), self.df, len(self.mean)) - log_volume
        return np.where(np.isnan(values), -np.inf, values)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw at least `count` points, as `REPLICATES` independent runs of equal length.

        Importance weights vary mostly with the radius and with skew, so each run takes its
        radii from the first Sobol coordinate and mirrors every point.
        """
        dimension = len(self.mean)
        power = max(0, int(np.ceil(np.log2(count / (2 * REPLICATES)))))
        net = qmc.Sobol(dimension + 1, bits=_SOBOL_BITS, seed=rng).random_base2(power)
        shifts = rng.integers(2**_SOBOL_BITS, size=(REPLICATES, 1, dimension + 1))
        uniform = (((net * 2**_SOBOL_BITS).astype(np.int64) ^ shifts) + 0.5) / 2**_SOBOL_BITS
        share = special.betaincinv(self.df / 2, dimension / 2, uniform[..., :1])
        direction = special.ndtri(uniform[..., 1:])
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        z = direction * np.sqrt(self.df * (1 - share) / share)
        with np.errstate(all="ignore"):
            return self.color(np.concatenate([z, -z], axis=1).reshape(-1, dimension))

    def widened(self, ratio: float) -> "Proposal":
        return replace(self, factor=self.factor * ratio)


def _log_t(squared_radius: Array, df: float, dimension: int) -> Array:
    constant = special.gammaln((df + dimension) / 2) - special.gammaln(df / 2)
    constant -= dimension / 2 * np.log(df * np.pi)
    return np.asarray(constant - (df + dimension) / 2 * np.log1p(squared_radius / df))


def flattened(log_weights: Array, least_ess: float) -> Array:
    """Normalize weights, raised to a power below one if too few draws would count."""
    for power in 0.7 ** np.arange(120):
        weights = normalized(power * log_weights)
        if weight_ess(weights) >= least_ess:
            break
    return weights


def fit_proposal(
    points: Array, weights: Array, gradients: Array | None, pivots: Array
) -> tuple[Proposal, Proposal]:
    """Fit weighted points in the way that best predicts their second half from their first.

    Returns the fit to all the points, and the fit to the first half alone.
    """
    dimension = points.shape[1]
    used = weights > 1e-10 * weights.max()
    first = np.arange(len(points)) < len(points) // 2
    if min((used & first).sum(), (used & ~first).sum()) < 3:
        raise np.linalg.LinAlgError("Too few points carry weight.")
    if gradients is not None and not np.isfinite(gradients[used]).all():
        gradients = None

    def part(keep: Array) -> tuple[Array, Array, Array | None]:
        share = weights[keep] / weights[keep].sum()
        return points[keep], share, None if gradients is None else gradients[keep]

    training, (held_out, held_weights, _) = part(used & first), part(used & ~first)
    bends = [None, False, True] if 0 < len(pivots) < dimension else [None]
    scored = []
    for bent in bends:
        for by_gradient, candidate in _gaussian_fits(*training, pivots, bent).items():
            score, tuned = _tune_tails(candidate, held_out, held_weights)
            # A simpler fit wins a near tie: it extrapolates more safely.
            scored.append((score - 0.02 * bends.index(bent), bent, by_gradient, tuned))
    if not scored:
        raise np.linalg.LinAlgError("The points do not span the space.")
    _, bent, by_gradient, half_fit = max(scored, key=lambda entry: entry[0])
    everything = part(used)
    refit = _gaussian_fits(*everything, pivots, bent).get(by_gradient, half_fit)
    return _tune_tails(refit, *everything[:2])[1], half_fit


def _gaussian_fits(
    points: Array, weights: Array, gradients: Array | None, pivots: Array, bent: bool | None
) -> dict[bool, Proposal]:
    """Fit by moments (False) and with gradients (True), leaving out a fit that breaks down."""
    fits: dict[bool, Proposal] = {}
    with np.errstate(all="ignore"):
        try:
            chart = None if bent is None else fit_chart(points, weights, pivots, bent)
            if chart is not None:
                points = chart.straighten(points)[0]
                gradients = None if gradients is None else chart.pull_back(points, gradients)
            mean, covariance = _moments(points, weights)
            factor = linalg.cholesky(covariance, lower=True)
            fits[False] = Proposal(mean, factor, np.inf, chart)
            if gradients is not None:
                # The geometric mean of cov(x) and inv(cov(gradient)) is exact for a normal
                # target, wherever the points lie.
                slope, curvature = _moments(gradients @ factor, weights)
                values, vectors = linalg.eigh(curvature)
                inner = (vectors / np.sqrt(values)) @ vectors.T
                scale = factor @ linalg.cholesky(inner, lower=True)
                fits[True] = Proposal(mean + factor @ inner @ slope, scale, np.inf, chart)
        except (np.linalg.LinAlgError, ValueError):
            pass
    return fits


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    centered = points - mean
    covariance = (centered.T * weights) @ centered
    return mean, covariance + 1e-10 * np.diag(np.diag(covariance))


def _tune_tails(proposal: Proposal, points: Array, weights: Array) -> tuple[float, Proposal]:
    """Choose the width and degrees of freedom by weighted likelihood."""
    dimension = points.shape[1]
    with np.errstate(all="ignore"):
        z, log_volume = proposal.whiten(points)
        squared = np.einsum("ij,ij->i", z, z) / _WIDENINGS[:, None] ** 2
        # Tails stay a little heavier than a normal's, so that the weights are bounded.
        allowed = _DEGREES_OF_FREEDOM[: np.searchsorted(_DEGREES_OF_FREEDOM, 14 + 3 * dimension)]
        scores = np.array([_log_t(squared, df, dimension) @ weights for df in allowed])
        scores -= dimension * np.log(_WIDENINGS) + weights @ log_volume
    scores = np.where(np.isnan(scores), -np.inf, scores)
    df, width = np.unravel_index(scores.argmax(), scores.shape)
    return scores.max(), replace(proposal.widened(_WIDENINGS[width]), df=float(allowed[df]))
