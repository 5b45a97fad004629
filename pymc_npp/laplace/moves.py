"""The place, spread and skew of the posterior at any a0, as the polynomials have them."""

import numpy as np

from pymc_npp.common import Array
from pymc_npp.laplace.frame import Frame
from pymc_npp.normalizer.polynomials import Expansion, ModeFinder


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300))


def _mirror(normals: Array) -> Array:
    return np.asarray(np.eye(normals.shape[-1]) - 2 * normals[..., None] * normals[..., None, :])


class Mover:
    """Gives, for each a0, the matrix that takes ``[1, *standard]`` to a point of its posterior."""

    def __init__(self, finder: ModeFinder, frame: Frame) -> None:
        self._finder, self._frame = finder, frame
        ones = np.ones((1, len(finder.shifts) - 1))
        self._usual = _unit(self._factor_and_skew(finder.mode(ones))[1])

    def _factor_and_skew(self, mode: Expansion) -> tuple[Array, Array]:
        covariance = np.linalg.inv(mode.precision)
        factor = np.linalg.cholesky(covariance).swapaxes(1, 2)
        # To first order, the mean lies this many sds from the mode.
        slope = self._finder.polynomials.curvature_slope(mode, covariance)
        return factor, np.einsum("aij,aj->ai", factor, slope) / 2

    def __call__(self, mode: Expansion) -> tuple[Array, Array]:
        """Return the moves, and each posterior's skew in its standard coordinates."""
        factor, skew = self._factor_and_skew(mode)
        # The first order overshoots where the skew is large.
        center = self._frame.to_x(mode.z + np.einsum("ai,aij->aj", skew, factor) / 2)
        turn = _mirror(self._usual) @ _mirror(_unit(self._usual + _unit(skew)))
        moves = np.concatenate([center[:, None], turn @ factor @ self._frame.axes], axis=1)
        return moves, np.einsum("aij,aj->ai", turn, skew)
