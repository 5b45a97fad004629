"""Anchor a fitted mixture, continue it by a line where there are no draws, and state its error."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.forms import ExponentialMixture, ExtrapolatedMixture
from pymc_npp.paper.laplace import FarEnd
from pymc_npp.paper.mixture import MixtureFit

_EDGE_DRAWS = 30  # effective draws, by which an end is judged


@dataclass(frozen=True)
class Coverage:
    """How much of [0, 1] the draws of a0 cover."""

    draws: Array  # sorted
    ess: float

    def reaches(self, end: float) -> bool:
        """Whether the draws run on up to this end, rather than thin out or stray there."""
        distances = np.sort(np.abs(self.draws - end))
        rank = min(int(_EDGE_DRAWS * len(distances) / self.ess), len(distances) // 2)
        edge = distances[rank]
        return bool(edge < 0.1 and distances[0] < 0.25 * edge)

    @property
    def piled_at_one(self) -> bool:
        return self.reaches(1) and not self.reaches(0)


def choose_joins(
    coverage: Coverage, breakpoint: float | str | None, fraction: float
) -> tuple[float, float]:
    """Return the range over which the mixture is kept."""
    low, high = coverage.draws[0], coverage.draws[-1]
    if breakpoint is None and fraction == 1 and coverage.reaches(0) and coverage.reaches(1):
        return 0.0, 1.0
    if isinstance(breakpoint, float):
        if not low < breakpoint <= high:
            raise ValueError(
                f"The breakpoint {breakpoint} lies outside the draws, which span "
                f"[{low:.3g}, {high:.3g}]. Choose one inside, or 'max'."
            )
        return (breakpoint, 1.0) if coverage.piled_at_one else (0.0, breakpoint)
    if coverage.piled_at_one:
        return float(1 - fraction * (1 - low)), 1.0
    return 0.0, float(fraction * high)


def join(
    fit: MixtureFit, coverage: Coverage, start: float, stop: float, far_end: FarEnd | None
) -> tuple[ExtrapolatedMixture, float]:
    """Return the whole curve, and the constant that anchored the mixture."""
    # The mixture is known up to a constant, which is set at the end that has no line.
    if start > 0 and far_end is not None:
        anchor, height = 1.0, far_end.log_c
    else:
        anchor, height = 0.0, 0.0

    def shift(mixture: ExponentialMixture) -> float:
        return float(height - mixture.log_c(np.array([anchor])))

    def whole(mixture: ExponentialMixture, change: float = 0.0) -> ExtrapolatedMixture:
        """Anchor a mixture, and then add the line. `change` is added to log C(1)."""
        moved = replace(mixture, log_weights=mixture.log_weights + shift(mixture) + anchor * change)
        if far_end is not None and stop < 1:
            log_c1 = far_end.log_c + change
        else:
            log_c1 = float(moved.log_c(np.ones(1)))
        return ExtrapolatedMixture(moved, start, stop, log_c1, np.zeros(1), np.zeros((1, 1)))

    curve = whole(fit.best)
    toward_ends = np.geomspace(1e-7, 0.5, 70)
    grid = np.concatenate([np.linspace(0, 1, 101), toward_ends, 1 - toward_ends, [start, stop]])
    grid = np.unique(np.concatenate([grid, np.quantile(coverage.draws, np.linspace(0, 1, 41))]))
    fitted = curve.log_c(grid[:, None])

    # The error comes from the draws, the number of components, thin tails, the line and log C(1).
    resampled = np.array([whole(mixture).log_c(grid[:, None]) for mixture in fit.jackknife])
    components = [
        *((resampled - resampled.mean(axis=0)) * np.sqrt(1 - 1 / len(resampled))),
        whole(fit.larger).log_c(grid[:, None]) - fitted,
        _thin_tail_error(curve, coverage, grid),
        _convexity_gap(curve, far_end, grid) / 2,
    ]
    if far_end is not None:
        components.append(whole(fit.best, far_end.error).log_c(grid[:, None]) - fitted)
        if start == 0 and stop == 1 and coverage.reaches(1):
            # Both ends are known, so the miss at 1 measures how well the fall near 0 was fitted.
            miss = max(abs(curve.log_c1 - far_end.log_c) - far_end.error, 0)
            components.append(miss * np.minimum(grid / np.quantile(coverage.draws, 0.1), 1))
    table = np.column_stack(components)
    return replace(curve, error_grid=grid, error_table=table), shift(fit.best)


def _thin_tail_error(curve: ExtrapolatedMixture, coverage: Coverage, grid: Array) -> Array:
    """Error where few draws lie further out; beyond the last, any change may be wrong."""
    draws = coverage.draws
    kept = grid.clip(curve.start, curve.stop)
    error = np.zeros(len(grid))
    below = np.searchsorted(draws, kept) / len(draws)
    for end, share in ((0, below), (1, 1 - below)):
        if not coverage.reaches(end):
            error += 1 / np.sqrt(1 + coverage.ess * share)
    log_c = curve.mixture.log_c
    error += np.abs(log_c(kept[:, None]) - log_c(kept.clip(draws[0], draws[-1])[:, None]))
    if curve.start == 0:
        # An error in the anchor at 0 shifts the whole curve.
        error = np.where(grid > 0, np.maximum(error, error[0]), 0)
    # Along a line, the error of its join fades to nothing at its fixed end.
    if curve.start > 0:
        error *= np.minimum(grid / curve.start, 1)
    if curve.stop < 1:
        error *= np.minimum((1 - grid) / (1 - curve.stop), 1)
    return error


def _convexity_gap(curve: ExtrapolatedMixture, far_end: FarEnd | None, grid: Array) -> Array:
    """How far the line may be from log C, which is convex, and so lies over every tangent."""
    nearest = grid.clip(curve.start, curve.stop)[:, None]
    lowest = curve.log_c(nearest) + (curve.mixture.slope(nearest) * (grid[:, None] - nearest))[:, 0]
    if far_end is not None and far_end.slope is not None:
        tangent = far_end.log_c + far_end.slope * (grid - 1)
        lowest = np.where(grid > curve.stop, np.maximum(lowest, tangent), lowest)
        # On the left, the tangents at the join and at 1 are nearly one, and the first is noisier.
        lowest = np.where(grid < curve.start, np.minimum(lowest, tangent), lowest)
    return np.where((grid > 0) & (grid < 1), np.abs(curve.log_c(grid[:, None]) - lowest), 0)
