"""Fit the density, with a further hill for as long as the draws ask for one."""

import numpy as np
from scipy import special, stats

from pymc_npp.basics.types import Array
from pymc_npp.borrowing.earlier.fitting.conditionals import fit_hill, whitening
from pymc_npp.borrowing.earlier.fitting.directions import cost_of
from pymc_npp.borrowing.earlier.fitting.hills import Hills

_MOST_HILLS = 8
_FEWEST_IN_A_HILL = 15  # effective draws, beyond one for each coordinate
_FIRST_STEPS, _LATER_STEPS = 5, 25  # of EM with normal parts, before and after a first verdict
_SHAPED_STEPS = 3  # of EM with hills
_SETTLED = 1e-3  # the share of the draws that a step of EM moves to another hill
_NEGLIGIBLE = 1e-8  # a draw's share in a hill
_CHECK_DRAWS = 20_000


def fit_density(points: Array, worth: float) -> Hills:
    """`points` has a row for each draw. Together they are `worth` so many independent ones."""
    members = np.ones((len(points), 1))  # each draw's share in each hill
    best = _shaped(points, members, worth)
    while len(best.hills) < _MOST_HILLS:
        split = _with_another_part(points, members, worth)
        if split is None:
            break
        try:
            larger = _shaped(points, split, worth)
        except np.linalg.LinAlgError:
            break  # a hill has shrunk onto a few draws
        gain = worth * np.mean(larger.log_density(points) - best.log_density(points))
        if not gain > cost_of(max(larger.parameter_count - best.parameter_count, 1)):
            break
        best, members = larger, split
    return best


def largest_gap(density: Hills, points: Array) -> tuple[float, int]:
    """The largest gap between a coordinate's distribution functions, and that coordinate."""
    drawn = density.sample(_CHECK_DRAWS, np.random.default_rng(0))
    gaps = stats.ks_2samp(drawn, points, method="asymp").statistic
    return float(gaps.max()), int(gaps.argmax())


def _shaped(points: Array, members: Array, worth: float) -> Hills:
    for _ in range(_SHAPED_STEPS):
        hills = []
        for own in members.T:
            used = own > _NEGLIGIBLE
            hills.append(fit_hill(points[used], own[used] / own[used].sum(), worth * own.mean()))
        density = Hills(tuple(hills), members.mean(axis=0))
        before, members = members, special.softmax(np.column_stack(density.log_parts(points)), 1)
        is_settled = abs(members - before).sum(axis=1).mean() < _SETTLED
        if is_settled or _has_a_tiny_part(points, members, worth):
            break
    return density


def _has_a_tiny_part(points: Array, members: Array, worth: float) -> bool:
    return bool(worth * members.mean(axis=0).min() < _FEWEST_IN_A_HILL + points.shape[1])


def _with_another_part(points: Array, members: Array, worth: float) -> Array | None:
    """Cut one part in two, and settle the parts as normals. None if that gains too little."""
    size = points.shape[1]
    cost = cost_of(size * (size + 3) / 2 + 1)
    least = (_FEWEST_IN_A_HILL + size) / worth
    cuts = [_best_cut(points, own, least) for own in members.T]
    part = int(np.argmax([gain for gain, _ in cuts]))
    own, is_beyond = members[:, part], cuts[part][1]
    split = np.column_stack([np.delete(members, part, axis=1), own * is_beyond, own * ~is_beyond])
    try:
        _, before = _normal_step(points, members)
        for step in range(_FIRST_STEPS + _LATER_STEPS):
            if _has_a_tiny_part(points, split, worth):
                return None
            split, height = _normal_step(points, split)
            if step == _FIRST_STEPS and worth * (height - before) < cost / 2:
                return None
    except np.linalg.LinAlgError:
        return None
    is_worthwhile = worth * (height - before) > cost and not _has_a_tiny_part(points, split, worth)
    return split if is_worthwhile else None


def _normal_step(points: Array, members: Array) -> tuple[Array, float]:
    """One step of EM. Returns the new shares, and the mean log density less a constant."""
    columns = []
    for own in members.T:
        center, factor = whitening(points, own / own.sum())
        white = (points - center) @ np.linalg.inv(factor).T
        columns.append(np.log(own.mean()) - np.log(np.diag(factor)).sum() - (white**2).sum(1) / 2)
    log_parts = np.column_stack(columns)
    return special.softmax(log_parts, axis=1), float(special.logsumexp(log_parts, axis=1).mean())


def _best_cut(points: Array, own: Array, least: float) -> tuple[float, Array]:
    """The plane that best parts these draws: its gain, and flags for the draws beyond it.

    Each side keeps at least the share `least` of all draws.
    """
    weights = own / own.sum()
    center, factor = whitening(points, weights)
    white = (points - center) @ np.linalg.inv(factor).T
    axes = factor.T / np.linalg.norm(factor, axis=1)
    radii = weights * (white**2).sum(axis=1)
    # Modes lie along an axis, the longest principal axis, or where kurtosis or skew is extreme.
    longest = np.linalg.eigh(axes @ axes.T)[1][:, -1]
    by_kurtosis = np.linalg.eigh((white.T * radii) @ white)[1][:, [0, -1]]
    directions = np.column_stack([axes, longest, by_kurtosis, radii @ white])
    directions /= np.linalg.norm(directions, axis=0) + 1e-300
    cuts = [_cut_along(white @ each, weights, least / own.mean()) for each in directions.T]
    gain, is_beyond = max(cuts, key=lambda cut: cut[0])
    return own.mean() * gain, is_beyond


def _cut_along(values: Array, weights: Array, least: float) -> tuple[float, Array]:
    """The gain for each draw is that of a normal on each side, over one of variance 1."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order] * values[order] ** np.arange(3)[:, None], axis=1)
    allowed = np.flatnonzero((below[0] >= least) & (below[0] <= 1 - least))
    if not len(allowed) or not values.any():
        return -np.inf, values > 0
    gains = np.zeros(len(allowed))
    for share, total, squares in (below[:, allowed], below[:, -1:] - below[:, allowed]):
        variance = np.maximum(squares / share - (total / share) ** 2, 1e-12)
        gains += share * (np.log(share) - np.log(variance) / 2)
    return float(gains.max()), values > values[order][allowed[gains.argmax()]]
