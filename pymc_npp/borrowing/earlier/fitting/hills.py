"""The density: a mixture of hills, each a normal that is skewed, bent and tapered.

Each formula takes `xp`, which is NumPy or `pytensor.tensor`, so that the fit and the model use
the very same one. Coordinates are on the last axis.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array

# All in sds. What the draws show near the centre is not carried on without end.
KNEE = 2.0  # where a skew turns into the powers of the two tails
_BEND_REACH = 4.0  # where a parabola turns into straight lines
_TAPER_REACH = 8.0  # where a spread stops growing or shrinking

_FURTHEST_ANGLE, _HALVINGS = 30.0, 50  # for undoing a warp


def bend_of(x: Any, xp: Any = np) -> Any:
    """About x² / 2."""
    return _BEND_REACH**2 * (xp.sqrt(1 + (x / _BEND_REACH) ** 2) - 1)


def taper_of(x: Any, xp: Any = np) -> Any:
    """About x."""
    return _TAPER_REACH * xp.tanh(x / _TAPER_REACH)


def angle_of(u: Any, xp: Any = np) -> Any:
    """arcsinh(u / KNEE), in operations that `model/graphs` evaluates."""
    sign = xp.where(u < 0, -1.0, 1.0)
    return sign * (xp.log(sign * u + xp.sqrt(KNEE**2 + u**2)) - np.log(KNEE))


def warp(u: Any, above: Any, below: Any, xp: Any = np) -> tuple[Any, Any]:
    """A rising function that grows as u ** above on the right, and as |u| ** below on the left.

    Also returns the log of its slope. With both powers at 1 it is u itself. If it makes u normal,
    then a power of 0.5 gives u an exponential tail, as a log or a logit often has.
    """
    angle = angle_of(u, xp)
    up, down = xp.exp(above * angle), xp.exp(-below * angle)
    right, left = KNEE / 2 / above, KNEE / 2 / below
    log_slope = xp.log(up + down) - 0.5 * xp.log(KNEE**2 + u**2) + np.log(KNEE / 2)
    return right * up - left * down + (left - right), log_slope


def _unwarp(y: Array, above: float, below: float) -> Array:
    angle = np.zeros_like(y)
    for step in _FURTHEST_ANGLE / 2.0 ** np.arange(1, _HALVINGS):
        angle += np.where(warp(KNEE * np.sinh(angle), above, below)[0] < y, step, -step)
    return KNEE * np.sinh(angle)


@dataclass(frozen=True, eq=False)
class Hill:
    """A density with one mode. The draws of x are uncorrelated, and y is standard normal:

        x = (z - center) @ whitener
        u = (x - shift - x @ slopes - bend_of(x) @ bends) / exp(log_scale + taper_of(x) @ tapers)
        y = warp(u, above, below)

    The last three matrices are strictly upper triangular: a coordinate depends on those before it.
    """

    center: Array
    whitener: Array
    shift: Array
    log_scale: Array
    slopes: Array
    bends: Array
    tapers: Array
    above: Array
    below: Array
    parameter_count: int

    def log_density(self, z: Any, xp: Any = np) -> Any:
        y, log_slope = self.to_normal(z, xp)
        constant = np.linalg.slogdet(self.whitener)[1] - len(self.center) / 2 * np.log(2 * np.pi)
        return constant + (log_slope - 0.5 * y**2).sum(axis=-1)

    def to_normal(self, z: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return y, and the log of each entry's slope in its own x."""
        x = xp.dot(z - self.center, self.whitener)
        u = x - self.shift
        # Parts that are not in use are left out, which keeps a model's graph short.
        if self.slopes.any():
            u = u - xp.dot(x, self.slopes)
        if self.bends.any():
            u = u - xp.dot(bend_of(x, xp), self.bends)
        log_scale = self.log_scale
        if self.tapers.any():
            log_scale = log_scale + xp.dot(taper_of(x, xp), self.tapers)
        y, log_slope = u * xp.exp(-log_scale), -log_scale
        if (self.above != 1).any() or (self.below != 1).any():
            y, of_warp = warp(y, self.above, self.below, xp)
            log_slope = log_slope + of_warp
        return y, log_slope

    def from_normal(self, y: Array) -> Array:
        """Turn draws of a standard normal into draws of this density."""
        x, bent, tapered = np.zeros((3, *y.shape))
        for j, (above, below) in enumerate(zip(self.above, self.below, strict=True)):
            u = y[:, j] if above == below == 1 else _unwarp(y[:, j], above, below)
            location = self.shift[j] + x @ self.slopes[:, j] + bent @ self.bends[:, j]
            x[:, j] = location + u * np.exp(self.log_scale[j] + tapered @ self.tapers[:, j])
            bent[:, j], tapered[:, j] = bend_of(x[:, j]), taper_of(x[:, j])
        return np.asarray(self.center + x @ np.linalg.inv(self.whitener))


@dataclass(frozen=True, eq=False)
class Hills:
    hills: tuple[Hill, ...]
    shares: Array

    @property
    def parameter_count(self) -> int:
        return sum(hill.parameter_count + 1 for hill in self.hills) - 1

    def log_parts(self, z: Any, xp: Any = np) -> list[Any]:
        pairs = zip(self.hills, np.log(self.shares), strict=True)
        return [hill.log_density(z, xp) + log_share for hill, log_share in pairs]

    def log_density(self, z: Any, xp: Any = np) -> Any:
        total, *others = self.log_parts(z, xp)
        for other in others:
            is_larger = total > other
            high, low = xp.where(is_larger, total, other), xp.where(is_larger, other, total)
            total = high + xp.log1p(xp.exp(low - high))
        return total

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        counts = np.round(self.shares * count).astype(int)
        return np.vstack(
            [
                hill.from_normal(rng.standard_normal((own, len(hill.center))))
                for hill, own in zip(self.hills, counts, strict=True)
            ]
        )
