"""Recognize an integral that diverges, as it can under an improper prior."""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.target import Target

_ESCAPED = 1e15  # a draw with a coordinate this large has run away
_FAR = 1e100  # the distance at which a level ray is looked at once more
_NEGLIGIBLE = 1e4  # a fall in log density
_LEVEL = 0.1  # a ray is level if its log mass falls by no more than this
_RAYS_THROUGH_DRAWS = 4  # beside those along the axes


class InfiniteIntegralError(ValueError):
    """`sure` says that the density was seen not to fall, and not only that draws ran far."""

    def __init__(self, a0: Array, sure: bool = False) -> None:
        where = ", ".join(f"{value:.3g}" for value in a0)
        if sure:
            finding = (
                f"C(a0) is infinite at a0 = {where}: prior and discounted history leave some "
                "parameter without bounds."
            )
        else:
            finding = (
                f"C(a0) could not be computed at a0 = {where}: the tails of the power prior reach "
                "too far to tell whether it is finite."
            )
        if not a0.any():
            remedy = "Pass a0_min above 0, or make sure that the prior is proper."
        elif a0.min() >= 1:
            remedy = "Give every parameter a proper prior."
        else:
            remedy = "Raise a0_min above that value, or give every parameter a proper prior."
        self.a0 = a0
        super().__init__(f"{finding} {remedy}")


def require_finite(target: Target, a0: Array, draws: Array) -> None:
    """Raise if the density along a ray falls slower than 1 / distance, or if draws ran away."""
    escaped = ~(np.abs(draws) < _ESCAPED).all(axis=1)
    if (~escaped).sum() >= _RAYS_THROUGH_DRAWS:
        _follow_rays(target, a0, draws[~escaped])
    if escaped.any():
        raise InfiniteIntegralError(a0)


def _follow_rays(target: Target, a0: Array, draws: Array) -> None:
    """Raise if the mass along a ray, which is density times distance, does not fall."""
    center = np.median(draws, axis=0)
    offsets = draws - center
    spread = np.abs(offsets).mean(axis=0) + 1e-300
    by_distance = np.argsort(np.abs(offsets / spread).sum(axis=1))
    farthest = offsets[by_distance[-_RAYS_THROUGH_DRAWS:]]
    directions = np.vstack([np.diag(spread), -np.diag(spread), farthest])
    distances = 10.0 ** np.array([0, 1, 2, 4, 6, 9, 13])
    rays = center + distances[:, None, None] * directions
    log_density = target.log_density(rays.reshape(-1, len(center)), a0)
    log_mass = log_density.reshape(rays.shape[:2]) + np.log(distances)[:, None]
    # A ray that lies wholly on the likelihood's floor is level too, but holds no mass.
    has_mass = log_mass[-1] > target.log_density(center[None], a0)[0] - _NEGLIGIBLE
    does_not_fall = log_mass[-1] >= log_mass[:-1].max(axis=0) - _LEVEL
    is_level = has_mass & does_not_fall & directions.any(axis=1)
    if is_level.any():
        # Draws that collapsed, or that lie high in a funnel, give rays too short to be sure by.
        units = directions[is_level] / np.abs(directions[is_level]).max(axis=1, keepdims=True)
        far_log_mass = target.log_density(center + _FAR * units, a0) + np.log(_FAR)
        is_still_level = far_log_mass >= log_mass[0, is_level] - _LEVEL
        raise InfiniteIntegralError(a0, sure=bool(is_still_level.any()))
