"""Fit a proposal to weighted points."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_npp.basics.convergence import normalized, weight_ess
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.chart import fit_chart
from pymc_npp.normalizer.proposals.skew import SkewedChart, fit_skew
from pymc_npp.normalizer.proposals.student import Proposal, log_t
from pymc_npp.normalizer.target import NO_STRUCTURE, Structure

_DEGREES_OF_FREEDOM = np.array([1.5, 3.0, 5.0, 8.0, 14.0, 25.0, 50.0, 120.0])
_WIDENINGS = np.array([0.5, 0.6, 0.7, 0.78, 0.85, 0.92, 0.96, 1.0, 1.04, 1.1, 1.2, 1.4, 1.7])
# The score that each kind of chart gives up. Those that extrapolate safely win a near tie.
_HANDICAPS = {"none": 0.0, "skewed": 0.0, "linear": 0.02, "piecewise": 0.04}


class _Points(NamedTuple):
    points: Array
    weights: Array  # normalized
    gradients: Array | None  # of the target's log density


class _Candidate(NamedTuple):
    score: float
    kind: str  # of chart
    by_gradient: bool
    proposal: Proposal


def flattened(log_weights: Array, least_ess: float) -> Array:
    """Normalize weights, raised to a power below one if too few draws would count."""
    for power in 0.7 ** np.arange(120):
        weights = normalized(power * log_weights)
        if weight_ess(weights) >= least_ess:
            break
    return weights


def fit_proposal(
    points: Array, weights: Array, gradients: Array | None, structure: Structure = NO_STRUCTURE
) -> tuple[Proposal, Proposal]:
    """Fit weighted points in the way that best predicts their second half from their first.

    Returns the fit to all the points, and the fit to the first half alone.
    """
    dimension = points.shape[1]
    used = weights > 1e-10 * weights.max()
    first = np.arange(len(points)) < len(points) // 2
    if min((used & first).sum(), (used & ~first).sum()) < 3:
        raise np.linalg.LinAlgError("Too few points carry weight.")
    if gradients is not None and not (gradients.size and np.isfinite(gradients[used]).all()):
        gradients = None

    def part(keep: Array) -> _Points:
        share = weights[keep] / weights[keep].sum()
        return _Points(points[keep], share, None if gradients is None else gradients[keep])

    kinds = ["none"]
    if 0 < len(structure.pivots) < dimension:
        kinds += ["linear", "piecewise"]
    if len(structure.bounded) > 1:
        kinds.append("skewed")

    training, held_out = part(used & first), part(used & ~first)
    candidates = []
    for kind in kinds:
        for by_gradient, normal in _gaussian_fits(training, structure, kind).items():
            score, tuned = _tune_tails(normal, held_out)
            candidates.append(_Candidate(score - _HANDICAPS[kind], kind, by_gradient, tuned))
    if not candidates:
        raise np.linalg.LinAlgError("The points do not span the space.")
    best = max(candidates, key=lambda candidate: candidate.score)

    everything = part(used)
    refit = _gaussian_fits(everything, structure, best.kind).get(best.by_gradient, best.proposal)
    _, whole_fit = _tune_tails(refit, everything)
    return whole_fit, best.proposal


def _gaussian_fits(sample: _Points, structure: Structure, kind: str) -> dict[bool, Proposal]:
    """Normals in a chart of this kind, keyed by whether they use the gradients.

    A fit that breaks down is left out.
    """
    points, weights, gradients = sample
    fits: dict[bool, Proposal] = {}
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
        chart = None if kind == "none" else _fit_chart(points, weights, structure, kind)
        if chart is not None:
            points = chart.straighten(points)[0]
            gradients = None if gradients is None else chart.pull_back(points, gradients)
        mean, covariance = _moments(points, weights)
        factor = linalg.cholesky(covariance, lower=True)
        fits[False] = Proposal(mean, factor, np.inf, chart)
        if gradients is not None:
            # The geometric mean of cov(x) and inv(cov(gradient)) is exact for a normal
            # target, wherever the points lie.
            slope, curvature = _moments(gradients @ factor, weights)
            values, vectors = linalg.eigh(curvature)
            inner = (vectors / np.sqrt(values)) @ vectors.T
            scale = factor @ linalg.cholesky(inner, lower=True)
            fits[True] = Proposal(mean + factor @ inner @ slope, scale, np.inf, chart)
    return fits


def _fit_chart(points: Array, weights: Array, structure: Structure, kind: str) -> SkewedChart:
    inner = None
    if kind != "skewed":
        inner = fit_chart(points, weights, structure.pivots, kind == "piecewise")
    return fit_skew(inner, points, weights, np.union1d(structure.pivots, structure.bounded))


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ points
    centered = points - mean
    covariance = (centered.T * weights) @ centered
    return mean, covariance + 1e-10 * np.diag(np.diag(covariance))


def _tune_tails(proposal: Proposal, sample: _Points) -> tuple[float, Proposal]:
    """Choose the width and degrees of freedom. Returns their weighted log likelihood too."""
    points, weights, _ = sample
    dimension = points.shape[1]
    with np.errstate(all="ignore"):
        z, log_volume = proposal.whiten(points)
        squared = np.einsum("ij,ij->i", z, z) / _WIDENINGS[:, None] ** 2
        # Tails stay heavy enough for an exponential one, which few points would reveal.
        allowed = _DEGREES_OF_FREEDOM[: np.searchsorted(_DEGREES_OF_FREEDOM, 5 + 2 * dimension)]
        scores = np.array([log_t(squared, df, dimension) @ weights for df in allowed])
        scores -= dimension * np.log(_WIDENINGS) + weights @ log_volume
    scores = np.where(np.isnan(scores), -np.inf, scores)
    df, width = np.unravel_index(scores.argmax(), scores.shape)
    return scores.max(), replace(proposal.widened(_WIDENINGS[width]), df=float(allowed[df]))
