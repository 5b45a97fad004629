"""Recognize an integral that diverges, as it can under an improper prior."""

import numpy as np

from pymc_npp.common import Array
from pymc_npp.reading.target import Target

_ESCAPED = 1e15


class InfiniteIntegralError(ValueError):
    def __init__(self, a0: Array) -> None:
        where = ", ".join(f"{value:.3g}" for value in a0)
        remedy = (
            "Raise a0_min above that value, or give every parameter a proper prior."
            if a0.any()
            else "The prior is improper: pass a0_min above 0, or make the prior proper."
        )
        super().__init__(
            f"C(a0) is infinite at a0 = {where}: prior and discounted history leave some "
            f"parameter without bounds. {remedy}"
        )


def require_finite(target: Target, a0: Array, draws: Array) -> None:
    """Raise if draws ran away, or if the density along a ray falls slower than 1 / distance."""
    if not (np.abs(draws) < _ESCAPED).all():
        raise InfiniteIntegralError(a0)
    center = np.median(draws, axis=0)
    offsets = draws - center
    spread = np.abs(offsets).mean(axis=0) + 1e-300
    farthest = offsets[np.argsort(np.abs(offsets / spread).sum(axis=1))[-4:]]
    directions = np.vstack([np.diag(spread), -np.diag(spread), farthest])
    distances = 10.0 ** np.array([0, 1, 2, 4, 6, 9, 13])
    rays = center + distances[:, None, None] * directions
    log_density = target.log_density(rays.reshape(-1, len(center)), a0)
    log_mass = log_density.reshape(rays.shape[:2]) + np.log(distances)[:, None]
    if (np.isfinite(log_mass[-1]) & (log_mass[-1] >= log_mass[:-1].max(axis=0) - 0.1)).any():
        raise InfiniteIntegralError(a0)
