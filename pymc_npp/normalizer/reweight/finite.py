"""Recognize an integral that diverges, as it can under an improper prior."""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.target import Target

_ESCAPED, _FAR = 1e15, 1e100
_NEGLIGIBLE = 1e4  # a fall in log density


class InfiniteIntegralError(ValueError):
    """`sure` says that the density was seen not to fall, and not only that draws ran far."""

    def __init__(self, a0: Array, sure: bool = False) -> None:
        where = ", ".join(f"{value:.3g}" for value in a0)
        finding = (
            f"C(a0) is infinite at a0 = {where}: prior and discounted history leave some "
            "parameter without bounds."
            if sure
            else f"C(a0) could not be computed at a0 = {where}: the tails of the power prior reach "
            "too far to tell whether it is finite."
        )
        remedy = "Pass a0_min above 0, or make sure that the prior is proper."
        if a0.any():
            higher = "" if a0.min() >= 1 else "Raise a0_min above that value, or "
            remedy = f"{higher}give every parameter a proper prior.".capitalize()
        self.a0 = a0
        super().__init__(f"{finding} {remedy}")


def require_finite(target: Target, a0: Array, draws: Array) -> None:
    """Raise if the density along a ray falls slower than 1 / distance, or if draws ran away."""
    escaped = ~(np.abs(draws) < _ESCAPED).all(axis=1)
    if (~escaped).sum() >= 4:
        _follow_rays(target, a0, draws[~escaped])
    if escaped.any():
        raise InfiniteIntegralError(a0)


def _follow_rays(target: Target, a0: Array, draws: Array) -> None:
    center = np.median(draws, axis=0)
    offsets = draws - center
    spread = np.abs(offsets).mean(axis=0) + 1e-300
    farthest = offsets[np.argsort(np.abs(offsets / spread).sum(axis=1))[-4:]]
    directions = np.vstack([np.diag(spread), -np.diag(spread), farthest])
    distances = 10.0 ** np.array([0, 1, 2, 4, 6, 9, 13])
    rays = center + distances[:, None, None] * directions
    log_density = target.log_density(rays.reshape(-1, len(center)), a0)
    log_mass = log_density.reshape(rays.shape[:2]) + np.log(distances)[:, None]
    # A ray that lies wholly on the likelihood's floor is level too, but holds no mass.
    has_mass = log_mass[-1] > target.log_density(center[None], a0)[0] - _NEGLIGIBLE
    level = has_mass & (log_mass[-1] >= log_mass[:-1].max(axis=0) - 0.1)
    if (level := level & directions.any(axis=1)).any():
        # Draws that collapsed, or that lie high in a funnel, give rays too short to be sure by.
        units = directions[level] / np.abs(directions[level]).max(axis=1, keepdims=True)
        far = target.log_density(center + _FAR * units, a0) + np.log(_FAR)
        raise InfiniteIntegralError(a0, sure=bool((far >= log_mass[0, level] - 0.1).any()))
