"""Choose the coordinates of a hill, so that those in which the draws are not normal come first.

A direction is judged by the third moments of whitened draws: by its own skew, and by how it
moves the other directions. A gain is the rise in log likelihood, in all, that this promises.
"""

from typing import Literal, NamedTuple

import numpy as np

from pymc_npp.basics.types import Array

# How a direction may move the others: by their spread, as an sd does, or along a curve.
Sway = Literal["taper", "bend"]

_MOST_DIRECTIONS = 20
_REFINED_AXES, _REFINEMENTS = 2, 12
_TURNS, _INERTIA = 20, 0.02
_SPANNED = 1e-7  # what is left of an axis that the directions so far already span


class _Choice(NamedTuple):
    net_gain: float
    direction: Array


def cost_of(parameters: float) -> float:
    """The gain that so many parameters must bring. Noise alone brings half a unit for each."""
    return parameters + 2 * np.sqrt(parameters) + 3


def choose_basis(white: Array, weights: Array, worth: float, axes: Array, sway: Sway) -> Array:
    """Return orthonormal columns. Those of `axes` are the model's own coordinates, whitened.

    The weights sum to 1, and the draws are `worth` so many independent ones.
    """
    size = white.shape[1]
    basis = np.empty((size, 0))
    while basis.shape[1] < min(size - 1, _MOST_DIRECTIONS):
        rest = white - white @ basis @ basis.T
        left = size - basis.shape[1]
        open_axes = _orthogonal(axes, basis)
        choices = [
            _best_axis(rest, weights, worth, open_axes, left, sway),
            _common_taper(rest, weights, worth, left),
            _most_skewed(rest, weights, worth, open_axes, left),
        ]
        best = max(choices, key=lambda choice: choice.net_gain)
        if best.net_gain <= 0:
            break
        basis = np.hstack([basis, _orthogonal(best.direction[:, None], basis)])
    for axis in [*axes.T, *np.eye(size)]:
        basis = np.hstack([basis, _orthogonal(axis[:, None], basis)])
    return basis[:, :size]


def _orthogonal(columns: Array, basis: Array) -> Array:
    """Unit columns at right angles to the basis, less those that it spans."""
    columns = columns / np.linalg.norm(columns, axis=0)
    for _ in range(2):  # the second pass removes the rounding of the first
        columns = columns - basis @ (basis.T @ columns)
    lengths = np.linalg.norm(columns, axis=0)
    return columns[:, lengths > _SPANNED] / lengths[lengths > _SPANNED]


def _skews(along: Array, weights: Array) -> Array:
    return np.asarray(weights @ (along**2 * along))  # a cube is many times slower


def _gains(rest: Array, weights: Array, worth: float, along: Array, left: int) -> Array:
    """For each column of `along`, from its skew, and from one taper of all other directions."""
    skew = _skews(along, weights)
    taper = (weights * (rest**2).sum(axis=1)) @ along - skew
    return np.asarray(worth * (skew**2 / 12 + taper**2 / (4 * (left - 1))))


def _best_axis(
    rest: Array, weights: Array, worth: float, axes: Array, left: int, sway: Sway
) -> _Choice:
    along = rest @ axes
    correlation = axes.T @ axes
    unexplained = np.maximum(1 - correlation**2, 1e-6)
    # Row k has the moments of axis k with what it leaves unexplained of each other axis.
    moments = (along.T * weights) @ along**2
    skew = np.diag(moments)[:, None]
    if sway == "taper":
        each = (moments - 2 * correlation * moments.T + correlation**2 * skew) / unexplained
    else:
        each = (moments.T - correlation * skew) / np.sqrt(unexplained)
    of_pairs = np.maximum(worth * each**2 / 4 - cost_of(1) - np.log(left), 0).sum(axis=1)
    of_skew = worth * skew[:, 0] ** 2 / 12
    gains = of_skew + of_pairs
    if sway == "taper":
        gains = np.maximum(gains, _gains(rest, weights, worth, along, left))
    return _Choice(gains.max() - cost_of(1) - np.log(left), axes[:, gains.argmax()])


def _common_taper(rest: Array, weights: Array, worth: float, left: int) -> _Choice:
    """The direction in which all others widen. In a logistic regression it is that of the mode."""
    direction = (weights * (rest**2).sum(axis=1)) @ rest
    length = np.linalg.norm(direction)
    if length < _SPANNED:
        return _Choice(0.0, direction)
    [gain] = _gains(rest, weights, worth, rest @ direction[:, None] / length, left)
    return _Choice(gain - cost_of(left), direction)


def _most_skewed(rest: Array, weights: Array, worth: float, axes: Array, left: int) -> _Choice:
    """Climb from the most skewed axes, as to the sum of an intercept and a rare group's effect."""
    directions = axes[:, np.argsort(-abs(_skews(rest @ axes, weights)))[:_REFINED_AXES]]
    for _ in range(_REFINEMENTS):
        directions = (rest.T * weights) @ (rest @ directions) ** 2
        directions /= np.linalg.norm(directions, axis=0) + 1e-300
    gains = worth * _skews(rest @ directions, weights) ** 2 / 12
    # The largest skew among all directions is about twice what noise gives a fixed set of them.
    return _Choice(gains.max() - cost_of(2 * left), directions[:, gains.argmax()])


def turned_to_skew(white: Array, weights: Array, worth: float, basis: Array) -> Array | None:
    """Turn all columns together, until their skews are greatest. None if that gains too little.

    One at a time, the first directions chosen spoil the later ones where many are skewed.
    """

    def gain(columns: Array) -> float:
        return float(worth * np.sum(_skews(white @ columns, weights) ** 2) / 12)

    cost = cost_of(len(basis) ** 2 / 2)
    if gain(basis) < cost / 2:
        return None
    turned = basis
    for _ in range(_TURNS):
        pull = (white.T * weights) @ (white @ turned) ** 2
        skew = (pull * turned).sum(axis=0)
        # The second term holds the columns that have no skew where they are.
        left, _, right = np.linalg.svd(pull * skew + _INERTIA * turned)
        turned = left @ right
    return turned if gain(turned) - gain(basis) > cost else None
