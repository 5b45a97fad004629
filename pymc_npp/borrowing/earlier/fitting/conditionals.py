"""Fit one hill, as a regression of each coordinate on those before it.

Each starts as a standard normal, and gains a term only where a score test shows it beyond the
noise of the draws. A term that is noise would do most harm in the tails, where it is not seen.
"""

from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np
from scipy import optimize

from pymc_npp.basics.types import Array
from pymc_npp.borrowing.earlier.fitting.directions import Sway, choose_basis, turned_to_skew
from pymc_npp.borrowing.earlier.fitting.hills import (
    KNEE,
    Hill,
    angle_of,
    bend_of,
    taper_of,
    warp,
)

# The square of a score, in its sds, must exceed these, plus twice the log of the number tried.
_SKEW_BAR, _TAILS_BAR, _SWAY_BAR = 2.0, 6.0, 6.0
_ROUNDS = 3  # of adding terms
# With these limits, the log of each tail's power is tails ± skew.
_SKEW_LIMITS, _TAILS_LIMITS = (-1.2, 1.2), (-1.2, 0.8)
_TAPER_LIMITS, _LOG_SCALE_LIMITS = (-3.0, 3.0), (-12.0, 3.0)
# So close a search ends at the same place on any machine, as a saved normalizer needs.
_SEARCH = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 300, "maxcor": 30}


def whitening(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean, and the lower Cholesky factor of the covariance."""
    center = weights @ points
    covariance = ((points - center).T * weights) @ (points - center)
    return center, np.linalg.cholesky(covariance)


def fit_hill(points: Array, weights: Array, worth: float) -> Hill:
    """The weights sum to 1, and the points are `worth` so many independent draws."""
    center, factor = whitening(points, weights)
    whitener = np.linalg.inv(factor).T
    white = (points - center) @ whitener
    # Third moments cannot tell whether a tapers b, or b bends a. The likelihood can.
    first, second = (choose_basis(white, weights, worth, factor.T, s) for s in get_args(Sway))
    bases = [first] if np.allclose(first, second) else [first, second]
    hills = [_in_basis(points, weights, worth, center, whitener @ basis) for basis in bases]
    if (turned := turned_to_skew(white, weights, worth, first)) is not None:
        hill = _in_basis(points, weights, worth, center, whitener @ turned)
        angles = len(center) * (len(center) - 1) // 2
        hills.append(replace(hill, parameter_count=hill.parameter_count + angles))
    return max(hills, key=lambda h: worth * weights @ h.log_density(points) - h.parameter_count)


def _in_basis(points: Array, weights: Array, worth: float, center: Array, whitener: Array) -> Hill:
    x = (points - center) @ whitener
    size = len(center)
    draws = _Whitened(x, bend_of(x), taper_of(x), weights, worth)
    common = _common_tapers(draws)
    fits = [_fit_coordinate(draws, index, common[:index]) for index in range(size)]

    def upper(columns: list[Array]) -> Array:
        return np.column_stack([np.pad(column, (0, size - len(column))) for column in columns])

    terms = sum(fit.term_count for fit in fits) + np.count_nonzero(common)
    return Hill(
        center=center,
        whitener=whitener,
        shift=np.array([fit.shift for fit in fits]),
        log_scale=np.array([fit.log_scale for fit in fits]),
        slopes=upper([fit.slopes for fit in fits]),
        bends=upper([fit.bends for fit in fits]),
        tapers=upper([fit.tapers for fit in fits]),
        above=np.exp([fit.tails + fit.skew for fit in fits]),
        below=np.exp([fit.tails - fit.skew for fit in fits]),
        parameter_count=size * (size + 3) // 2 + int(terms),
    )


@dataclass(frozen=True)
class _Whitened:
    x: Array
    bent: Array
    tapered: Array
    weights: Array
    worth: float

    def squared_scores(self, scores: Array) -> Array:
        """For each column, the square of its mean over that mean's error."""
        mean = self.weights @ scores
        return np.asarray(self.worth * mean**2 / (self.weights @ (scores - mean) ** 2))

    def bar(self, least: float, tried: int) -> float:
        return float(least + 2 * np.log(tried))


def _common_tapers(draws: _Whitened) -> Array:
    """For each coordinate, one taper of all later ones, which may be too slight to see in each."""
    size = draws.x.shape[1]
    later = np.cumsum(draws.x[:, :0:-1] ** 2, axis=1)[:, ::-1] / np.arange(size - 1, 0, -1)
    tapered = draws.tapered[:, :-1]
    is_seen = draws.squared_scores(tapered * (later - 1)) > draws.bar(_SWAY_BAR, size)
    # A small taper t gives the later squares the slope 2 t. The tanh tempers a large one.
    return np.where(is_seen, np.tanh(draws.weights @ (tapered * (later - 1))) / 2, 0.0)


@dataclass
class _Regression:
    """One column of a `Hill`, with flags for the terms that are fitted."""

    slopes: Array
    bends: Array
    tapers: Array
    shift: float = 0.0
    log_scale: float = 0.0
    skew: float = 0.0
    tails: float = 0.0
    is_free: Array = field(init=False)  # each bend, each taper, the skew, the tails

    def __post_init__(self) -> None:
        self.is_free = np.zeros(2 * len(self.slopes) + 2, dtype=bool)

    @property
    def term_count(self) -> int:
        return int(self.is_free.sum())

    def packed(self) -> Array:
        always = [self.shift, self.log_scale, *self.slopes]
        return np.array([*always, *self.bends, *self.tapers, self.skew, self.tails])

    def unpack(self, values: Array) -> None:
        self.shift, self.log_scale, *_, self.skew, self.tails = values
        self.slopes, self.bends, self.tapers = np.split(values[2:-2], 3)


def _fit_coordinate(draws: _Whitened, index: int, common: Array) -> _Regression:
    fit = _Regression(np.zeros(index), np.zeros(index), common.copy())
    if common.any():
        _maximize(draws, fit)
    for _ in range(_ROUNDS):
        wanted = _is_wanted(draws, fit) & ~fit.is_free
        if not wanted.any():
            break
        fit.is_free |= wanted
        _maximize(draws, fit)
    return fit


def _standardized(draws: _Whitened, fit: _Regression) -> tuple[Array, Array]:
    """Return u, and the log of the scale that it was divided by."""
    index = len(fit.slopes)
    location = fit.shift + draws.x[:, :index] @ fit.slopes + draws.bent[:, :index] @ fit.bends
    log_scale = fit.log_scale + draws.tapered[:, :index] @ fit.tapers
    return (draws.x[:, index] - location) * np.exp(-log_scale), log_scale


def _is_wanted(draws: _Whitened, fit: _Regression) -> Array:
    """Test each term, in the order of `is_free`, against what the fit so far leaves."""
    index, size = len(fit.slopes), draws.x.shape[1]
    u, _ = _standardized(draws, fit)
    y = warp(u, np.exp(fit.tails + fit.skew), np.exp(fit.tails - fit.skew))[0]
    bent = draws.bent[:, :index] - draws.weights @ draws.bent[:, :index]
    sways = np.hstack([y[:, None] * bent, (y**2 - 1)[:, None] * draws.tapered[:, :index]])
    skew = draws.worth * (draws.weights @ (y * (y**2 - 3))) ** 2 / 6
    tails = draws.worth * (draws.weights @ ((y**2 - 3) ** 2 - 6)) ** 2 / 24
    has_skew = skew > draws.bar(_SKEW_BAR, size)
    # A skew brings some kurtosis with it, so that is judged once the skew is fitted.
    has_tails = tails > draws.bar(_TAILS_BAR, size) and (fit.is_free[-2] or not has_skew)
    has_sway = draws.squared_scores(sways) > draws.bar(_SWAY_BAR, size**2)
    return np.array([*has_sway, has_skew, has_tails], dtype=bool)


def _maximize(draws: _Whitened, fit: _Regression) -> None:
    index = len(fit.slopes)
    values = fit.packed()
    is_free = np.concatenate([np.ones(2 + index, dtype=bool), fit.is_free])
    anywhere = (-np.inf, np.inf)
    limits = [anywhere, _LOG_SCALE_LIMITS, *[anywhere] * (2 * index), *[_TAPER_LIMITS] * index]
    bounds = np.array([*limits, _SKEW_LIMITS, _TAILS_LIMITS])[is_free]

    def loss(free: Array) -> tuple[float, Array]:
        values[is_free] = free
        fit.unpack(values.copy())
        with np.errstate(all="ignore"):
            height, gradient = _log_likelihood(draws, fit)
        if not np.isfinite([height, *gradient]).all():
            return 1e10, np.zeros(len(free))
        return -height, -gradient[is_free]

    start = values[is_free]
    found = optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH
    )
    loss(found.x)


def _log_likelihood(draws: _Whitened, fit: _Regression) -> tuple[float, Array]:
    """Its mean over the draws, less a constant, with the gradient in the order of `packed`."""
    index, weights = len(fit.slopes), draws.weights
    above, below = np.exp(fit.tails + fit.skew), np.exp(fit.tails - fit.skew)
    u, log_scale = _standardized(draws, fit)
    y, log_slope = warp(u, above, below)
    angle = angle_of(u)
    up, down = np.exp(above * angle), np.exp(-below * angle)
    radius = np.hypot(KNEE, u)
    # Derivatives of -y² / 2 + log_slope: in u, and in the log of each power.
    in_u = (above * up - below * down) / (up + down) / radius - u / radius**2
    in_u -= y * np.exp(log_slope)
    in_above = above * angle * up / (up + down) - y * KNEE / 2 * (angle * up - (up - 1) / above)
    in_below = -below * angle * down / (up + down)
    in_below -= y * KNEE / 2 * (angle * down + (down - 1) / below)
    in_location = -weights * in_u * np.exp(-log_scale)
    in_log_scale = -weights * (in_u * u + 1)
    gradient = [
        [in_location.sum(), in_log_scale.sum()],
        in_location @ draws.x[:, :index],
        in_location @ draws.bent[:, :index],
        in_log_scale @ draws.tapered[:, :index],
        [weights @ (in_above - in_below), weights @ (in_above + in_below)],
    ]
    return float(weights @ (log_slope - y**2 / 2 - log_scale)), np.concatenate(gradient)
