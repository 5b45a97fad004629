"""Linear algebra on arrays of shape (..., row, column, point)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_npp.basics.types import Array

# Up to this size, a loop over rows that serves every point at once beats LAPACK at each.
_SMALL_MATRIX = 12


def _by_lapack(function: Callable[..., Any], *arrays: Array) -> Array:
    result = function(*(np.ascontiguousarray(np.moveaxis(array, -1, -3)) for array in arrays))
    return np.ascontiguousarray(np.moveaxis(result, -3, -1))


def matmul(left: Array, right: Array) -> Array:
    if left.shape[-1] == 1:
        # One design matrix times every point's vector is a single matrix product.
        product = left[..., 0] @ right.reshape(*right.shape[:-2], -1)
        return np.asarray(product.reshape(*product.shape[:-1], *right.shape[-2:]))
    if right.shape[-1] == 1:
        return matmul(right.swapaxes(-2, -3), left.swapaxes(-2, -3)).swapaxes(-2, -3)
    rows, inner, columns = left.shape[-3], left.shape[-2], right.shape[-2]
    if min(rows, inner, columns) <= _SMALL_MATRIX:
        return np.asarray(np.einsum("...ikp,...kjp->...ijp", left, right))
    return _by_lapack(np.matmul, left, right)


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle; NaN where there is none."""
    factor = np.zeros(matrix.shape, matrix.dtype)
    for j in range(matrix.shape[-2]):
        done = np.einsum("...ikp,...kp->...ip", factor[..., j:, :j, :], factor[..., j, :j, :])
        column = matrix[..., j:, j, :] - done
        factor[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
    return np.where(np.isfinite(factor[..., -1:, -1:, :]), factor, np.nan)


def solve_triangular(matrix: Array, values: Array, lower: bool, unit: bool = False) -> Array:
    """Solve ``matrix @ solution = values``. With `unit`, the diagonal is taken to be 1."""
    size = matrix.shape[-2]
    shape = np.broadcast_shapes(matrix[..., :1, :1, :].shape, values.shape)
    solution = np.empty(shape, np.result_type(matrix, values))
    for i in range(size) if lower else reversed(range(size)):
        known = slice(0, i) if lower else slice(i + 1, size)
        solved = solution[..., known, :, :]
        done = np.einsum("...kp,...kjp->...jp", matrix[..., i, known, :], solved)
        row = np.subtract(values[..., i, :, :], done, out=solution[..., i, :, :])
        if not unit:
            row *= 1 / matrix[..., i, i : i + 1, :]
    return solution


def solve_cholesky(factor: Array, values: Array, lower: bool) -> Array:
    """Solve ``L @ L.T @ solution = values``, where `factor` is L if `lower`, and else L.T."""
    factor = factor if lower else factor.swapaxes(-2, -3)
    halfway = solve_triangular(factor, values, lower=True)
    return solve_triangular(factor.swapaxes(-2, -3), halfway, lower=False)


def inverse(matrix: Array) -> Array:
    """NaN for a singular matrix, which would otherwise stop LAPACK for all the points."""

    def invert(matrices: Array) -> Array:
        usable = np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        inverted = np.linalg.inv(np.where(usable, matrices, np.eye(matrices.shape[-1])))
        return np.where(usable, inverted, np.nan)

    return _by_lapack(invert, matrix)
