"""Take the skew out of logs and logits, by Yeo and Johnson's power transform.

The log of an sd that may be near 0 has an exponential tail. A Student-t in many dimensions has
almost normal margins, so without this it would miss that mass, and show no sign of it.
"""

from dataclasses import dataclass

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.chart import Chart

# Pairs of powers, for below the centre and above it. 1 changes nothing, and 0.5 makes a tail
# exponential.
_YEO_JOHNSON = [(2 - power, power) for power in np.linspace(0.2, 1.8, 13)]
_CLIFFS = [(0.5, 3.2), (3.2, 0.5)]  # as the log of a vague gamma has
_POWERS = np.array(_YEO_JOHNSON + _CLIFFS).T


@dataclass(frozen=True)
class SkewedChart:
    """Takes the skew out of some coordinates, after the `inner` chart if there is one.

        y = sign(u) ((1 + |u|) ** power - 1) / power,   u = (x - center) / spread

    Its methods mean the same as those of `Chart`.
    """

    inner: Chart | None
    coordinates: Array
    center: Array
    spread: Array
    power: Array  # (side, coordinate)

    def straighten(self, x: Array) -> tuple[Array, Array]:
        y, log_volume = self.inner.straighten(x) if self.inner else (x.copy("K"), 0.0)
        standardized = (y[..., self.coordinates] - self.center) / self.spread
        y[..., self.coordinates], log_stretch = _symmetrize(standardized, self.power)
        return y, log_volume + (log_stretch + np.log(self.spread)).sum(axis=-1)

    def _skew(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the inner coordinates, the log of their slope in y, and that log's slope."""
        values = y[..., self.coordinates]
        sign = np.where(values < 0, -1.0, 1.0)
        power = np.where(values < 0, self.power[0], self.power[1])
        reach = np.log1p(power * np.abs(values)) / power
        skewed = y.copy()
        skewed[..., self.coordinates] = self.center + self.spread * sign * np.expm1(reach)
        log_slope = (1 - power) * reach + np.log(self.spread)
        return skewed, log_slope, sign * (1 - power) / (1 + power * np.abs(values))

    def restore(self, y: Array) -> tuple[Array, Array]:
        skewed, log_slope, _ = self._skew(y)
        x, log_volume = self.inner.restore(skewed) if self.inner else (skewed, 0.0)
        return x, log_volume + log_slope.sum(axis=-1)

    def pull_back(self, y: Array, gradient: Array) -> Array:
        skewed, log_slope, curvature = self._skew(y)
        pulled = self.inner.pull_back(skewed, gradient) if self.inner else gradient.copy()
        pulled[..., self.coordinates] *= np.exp(log_slope)
        pulled[..., self.coordinates] += curvature
        return pulled


def _symmetrize(values: Array, power: Array) -> tuple[Array, Array]:
    """Return the transformed values, and the log slope of the inverse there."""
    sign = np.sign(values)
    reach = np.log1p(np.abs(values))
    power = np.where(values < 0, power[0], power[1])
    return sign * np.expm1(power * reach) / power, (1 - power) * reach


def fit_skew(inner: Chart | None, points: Array, weights: Array, coordinates: Array) -> SkewedChart:
    """Choose each power by the likelihood of a normal."""
    values = (inner.straighten(points)[0] if inner else points)[:, coordinates]
    center = weights @ values
    spread = np.sqrt(weights @ (values - center) ** 2)
    candidates, log_stretch = _symmetrize((values - center) / spread, _POWERS[..., None, None])
    variance = weights @ candidates**2 - (weights @ candidates) ** 2
    best = np.argmin(np.log(variance) / 2 + weights @ log_stretch, axis=0)
    return SkewedChart(inner, coordinates, center, spread, _POWERS[:, best])
