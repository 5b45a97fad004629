"""The coordinates in which the polynomials are fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_npp.basics.types import Array

_CORRELATED = 0.15  # a smaller correlation is taken for noise


@dataclass(frozen=True)
class Frame:
    """Coordinates z, in which some points are spherical."""

    center: Array
    axes: Array  # x = center + z @ axes

    @classmethod
    def of(cls, points: Array, first: Array) -> "Frame":
        """The coordinates in `first` stay apart from the rest, so that few terms serve them."""
        order = np.r_[first, np.setdiff1d(np.arange(points.shape[1]), first)]
        correlation = np.corrcoef(points[:, order].T)
        # Turning the axes by mere noise would tie independent parameters together.
        sparse = np.where(np.abs(correlation) > _CORRELATED, correlation, 0)
        if np.linalg.eigvalsh(sparse)[0] > _CORRELATED:
            correlation = sparse
        factor = linalg.cholesky(correlation) * points[:, order].std(axis=0)
        return cls(points.mean(axis=0), factor[:, np.argsort(order)])

    def to_z(self, x: Array) -> Array:
        return (x - self.center) @ np.linalg.inv(self.axes)

    def to_x(self, z: Array) -> Array:
        return self.center + z @ self.axes
