"""A change of coordinates that takes the funnel out of a distribution.

A few coordinates, the pivots, may set the location and scale of the others, as the mean and sd
of a random effect do. With features f of the pivots, the straight coordinates are
``y = (x - location(f)) / exp(f @ log_scale)``. The pivots themselves are left alone.
"""

from dataclasses import dataclass

import numpy as np

from pymc_npp.basics.types import Array

# Beyond this many sd of a pivot, the chart stops changing.
_REACH = 10.0
_LOG_RESIDUAL_STEPS, _SCORING_STEPS = 3, 4  # of the fit, in this order
_MEAN_LOG_SIZE = -0.635  # the mean of log |z|, for a standard normal z


def times(points: Array, matrix: Array) -> Array:
    """``points @ matrix``, laid out by coordinate, which gives NumPy long inner loops."""
    return (matrix.T @ points.T).T


@dataclass(frozen=True)
class Chart:
    pivots: Array
    center: Array  # (pivot,)
    spread: Array  # (pivot,)
    piecewise: bool  # whether a pivot's effect may differ between its two tails
    offset: Array  # (dimension,)
    location: Array  # (feature, dimension)
    log_scale: Array  # (feature, dimension)

    def _standardized(self, points: Array) -> Array:
        return ((points[..., self.pivots] - self.center) / self.spread).clip(-_REACH, _REACH)

    def straighten(self, x: Array) -> tuple[Array, Array]:
        """Return y and log |dx/dy|."""
        features = _features(self._standardized(x), self.piecewise)
        y = x - self.offset
        y -= times(features, self.location)
        shrinking = times(features, -self.log_scale)
        y *= np.exp(shrinking, out=shrinking)
        return y, features @ self.log_scale.sum(axis=1)

    def restore(self, y: Array) -> tuple[Array, Array]:
        """Return x and log |dx/dy|."""
        features = _features(self._standardized(y), self.piecewise)
        log_scale = features @ self.log_scale
        x = self.offset + features @ self.location + y * np.exp(log_scale)
        return x, log_scale.sum(axis=-1)

    def pull_back(self, y: Array, gradient: Array) -> Array:
        """Turn the gradient of a log density of x into that of the density of y."""
        standardized = self._standardized(y)
        pulled = gradient * np.exp(_features(standardized, self.piecewise) @ self.log_scale)
        by_feature = gradient @ self.location.T + (pulled * y + 1) @ self.log_scale.T
        count = len(self.pivots)
        by_pivot = by_feature[..., :count]
        if self.piecewise:
            by_pivot = by_pivot + by_feature[..., count:] * standardized / np.hypot(1, standardized)
        pulled[..., self.pivots] += by_pivot * (np.abs(standardized) < _REACH) / self.spread
        return pulled


def _features(standardized: Array, piecewise: bool) -> Array:
    """The standardized pivots and, if `piecewise`, a smooth absolute value of each."""
    if not piecewise:
        return standardized
    return np.concatenate([standardized, np.hypot(1, standardized)], axis=-1)


def fit_chart(points: Array, weights: Array, pivots: Array, piecewise: bool) -> Chart:
    """Fit each other coordinate as a normal regression with a log-linear sd, by likelihood."""
    dimension = points.shape[1]
    center = weights @ points[:, pivots]
    spread = np.sqrt(weights @ (points[:, pivots] - center) ** 2)
    standardized = ((points[:, pivots] - center) / spread).clip(-_REACH, _REACH)
    features = _features(standardized, piecewise)
    design = np.column_stack([np.ones(len(points)), features])
    width = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(len(points), -1)
    projection = np.linalg.pinv((weights @ products).reshape(width, width)) @ (design.T * weights)

    rest = np.setdiff1d(np.arange(dimension), pivots)
    values = points[:, rest]
    log_sd = np.zeros((width, len(rest)))
    for iteration in range(_LOG_RESIDUAL_STEPS + _SCORING_STEPS):
        # Weighted least squares gives each mean, and its residuals then give each log sd.
        precision = weights[:, None] * np.exp(-2 * (design @ log_sd).clip(-150, 150))
        precision /= precision.sum(axis=0)
        gram = (precision.T @ products).reshape(-1, width, width) + 1e-12 * np.eye(width)
        moments = (precision * values).T @ design
        mean = np.linalg.solve(gram, moments[..., None])[..., 0].T
        squares = (values - design @ mean) ** 2
        if iteration < _LOG_RESIDUAL_STEPS:
            # Regressing the log residual is noisier, but converges from anywhere.
            log_sd = projection @ (0.5 * np.log(squares + 1e-300) - _MEAN_LOG_SIZE)
        else:
            ratio = squares * np.exp(-2 * (design @ log_sd).clip(-150, 150))
            log_sd = log_sd + 0.5 * projection @ (np.minimum(ratio, 25) - 1)

    location, log_scale = np.zeros((2, width, dimension))
    location[:, rest] = mean
    log_scale[:, rest] = log_sd
    return Chart(pivots, center, spread, piecewise, location[0], location[1:], log_scale[1:])
