"""Learn polynomials for the log likelihoods, wherever some a0 has its mode."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.normalizer.curves.blended import LARGEST_SHORTFALL, by_blocks
from pymc_npp.normalizer.curves.polynomials import (
    Expansion,
    ModeFinder,
    Polynomials,
    solved,
    with_one,
)
from pymc_npp.normalizer.many_sources.band import Band
from pymc_npp.normalizer.many_sources.biases import Audit, audit
from pymc_npp.normalizer.many_sources.frame import Frame
from pymc_npp.normalizer.many_sources.polish import Polisher
from pymc_npp.normalizer.many_sources.regularity import (
    IrregularError,
    has_rival_mode,
    is_lost,
    with_enough_steps,
)
from pymc_npp.normalizer.many_sources.sparse import fit_polynomials, grown, up_to_degree, values_at
from pymc_npp.normalizer.target import Target

_POINTS_PER_MODE = 3
_SCATTER = 0.45  # of the points about each mode, in its sds
_WIDEST_SD = 3.0  # a rough polynomial may have no curvature at all
_POINTS_PER_TERM, _FEWEST_POINTS = 5, 2000

# Growing the polynomials.
_ROUGH_TERMS = 400  # while the modes are still held together
_ROUGH_STEPS = 3  # of Newton's method, on rough polynomials
_LONGEST_STEP = 6.0  # in sds
_STAGES = 700, 1200, 2000, 3200  # the most terms of each fit
_FURTHER_STAGES = 10  # while the terms are few: each adds a degree, and two parameters need many
# At these numbers of terms, these residuals make a larger fit not worth its time.
_GOOD_TERMS = (700, 1000, 1900)
_GOOD_RESIDUALS = (2e-4, 4e-3, 0.013)
_SLOW_TERMS = 1000  # beyond this, a surprise alone is no cause for a larger fit
_SURPRISE = 0.02  # an error in the log density at a new mode

# Checking them.
_ATTEMPTS = 3
_CHECKED_MODES = 2000
_HARMLESS_BIAS = 0.005

# Polishing them. A bias is far cheaper to find than to remove.
_WORTH_POLISHING = 5e-4  # a closer fit may be of high degree, and adjusting that does harm
_SEARCHES = 4
_SEARCHED = 4200  # a0 in each search
_MENDED = 700  # of those, the worst
_SMALL_BIAS = 0.02


def _positive(matrices: Array, least: float) -> Array:
    """Raise every eigenvalue to at least `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, least)[..., None, :] @ vectors.swapaxes(-1, -2)


def _each_alone(polynomials: Polynomials, z: Array) -> Expansion:
    """Expand each polynomial about its own row of z, with the prior's last."""
    sources = len(z) - 1
    # Row k has source k alone, and the last row has none. The prior is in all, and is taken out.
    with_prior = polynomials.at(np.eye(len(z), sources))(z)
    prior = polynomials.at(np.zeros((len(z), sources)))(z)
    is_source = np.arange(len(z))[:, None] < sources
    gradient = with_prior.gradient - is_source * prior.gradient
    precision = with_prior.precision - is_source[..., None] * prior.precision
    return prior._replace(gradient=gradient, precision=precision)


def _finder_from(polynomials: Polynomials, modes: Array, reach: Array) -> ModeFinder:
    """Start from the normal likelihoods that touch each source's polynomial at its mode."""
    z = np.vstack([modes, modes.mean(axis=0)])
    alone = _each_alone(polynomials, z)
    precisions = _positive(alone.precision, 1e-9)
    shifts = alone.gradient + np.einsum("sij,sj->si", precisions, z)
    return ModeFinder(polynomials, precisions, shifts, reach, steps=0)


def _climb(finder: ModeFinder, a0: Array) -> Array:
    """Cautious steps, for rough polynomials. Returns each a0's first and last point."""

    def block(rows: Array) -> Array:
        expand = finder.polynomials.at(rows)
        rough = finder.start_precision(rows)
        z = start = finder.start(rows)
        for _ in range(_ROUGH_STEPS):
            here = expand(z)
            concave = np.linalg.eigvalsh(here.precision - rough / 20)[:, :1, None] > 0
            step = solved(np.where(concave, here.precision, rough), here.gradient)
            length = np.sqrt(np.abs(step * here.gradient).sum(axis=1, keepdims=True))
            z = np.clip(z + step / np.maximum(length / _LONGEST_STEP, 1), *finder.reach)
        return np.stack([start, z], axis=1)

    return np.concatenate(by_blocks(block, a0, finder))


def _require_finite(values: Array) -> Array:
    if not (values > LOG_LIKELIHOOD_FLOOR).all():
        raise IrregularError
    return values


class _Points(NamedTuple):
    z: Array
    values: Array  # (point, source + 1)
    weights: Array


def _joined(first: _Points, second: _Points) -> _Points:
    return _Points(*map(np.concatenate, zip(first, second, strict=True)))


class Learner:
    """Alternates between fitting the polynomials and drawing points about their modes.

    A first, quadratic fit gives `shares`, each source's part of the history's information, and
    `disagreement`, the squared distance between one source's mode and the rest's, in the sds of
    them all. `learn` does the rest.
    """

    def __init__(self, target: Target, typical: Array, rng: np.random.Generator) -> None:
        """`typical` are draws of a posterior about as wide as that of one source."""
        self.target = target
        self._rng = rng
        self._was_surprised = False
        self.frame = Frame.of(typical, target.structure.bounded)
        z = self.frame.to_z(typical) / 2
        self._points = _Points(z, _require_finite(self._values(z)), np.ones(len(z)))
        sources = self._points.values.shape[1] - 1
        self._own_modes = np.zeros((sources, target.dimension))
        self.shares: Array = np.ones(sources) / sources
        self._fit(up_to_degree(target.dimension, 2), margin=0.5, blur=1.0)

        precisions, shifts = self.finder.precisions[:-1], self.finder.shifts[:-1]
        shares = np.trace(np.linalg.solve(precisions.sum(axis=0), precisions), axis1=1, axis2=2)
        self.shares = shares / shares.sum()
        scores = shifts - np.outer(self.shares, shifts.sum(axis=0))
        squares = np.einsum("si,is->s", scores, np.linalg.solve(precisions.sum(axis=0), scores.T))
        self.disagreement = max((squares / self.shares).sum(), np.median(squares / self.shares**2))

    def _values(self, z: Array) -> Array:
        """Each source's log likelihood, and then the log prior."""
        log_base, log_likelihood, _ = self.target.evaluate(self.frame.to_x(z), None)
        return np.column_stack([log_likelihood, np.maximum(log_base, LOG_LIKELIHOOD_FLOOR)])

    def _fit(self, powers: Array, margin: float, blur: float) -> None:
        """Fit these terms. Modes may lie outside the points by `margin` times their range."""
        z = self._points.z
        self._latest = fit_polynomials(*self._points, powers)
        low, high = z.min(axis=0), z.max(axis=0)
        reach = np.array([low, high]) + margin * (high - low) * [[-1], [1]]
        polynomials = self._latest.polynomials
        sources = len(self._own_modes)
        self.finder = _finder_from(polynomials, self._own_modes, reach)
        # A little of the rest gives each source a mode, even if it informs only some parameters.
        self._own_modes = self._modes(np.eye(sources) + blur + 0.03 / sources)[0]
        self.finder = _finder_from(polynomials, self._own_modes, reach)

    def _modes(self, a0: Array) -> tuple[Array, Array]:
        """Return the modes, and the polynomials' errors there.

        Beyond its points a polynomial may lead anywhere, so the model has the last word.
        """
        between = a0 * self.shares @ self._own_modes / (a0 @ self.shares)[:, None]
        # Each a0 has three candidates, of which the highest on the model wins.
        z = np.hstack([between[:, None], _climb(self.finder, a0)])
        powers = with_one(a0)
        values = self._values(np.concatenate(z)).reshape(*z.shape[:2], -1)
        best = np.arange(len(a0)), np.einsum("aks,as->ak", values, powers).argmax(axis=1)
        errors = values_at(self.finder.polynomials, z[best]) - values[best]
        return z[best], np.abs((errors * powers).sum(axis=1))

    def _about_modes(self, a0: Array, count: int) -> _Points:
        """New points. Most are spread evenly among the modes, and the rest follow the errors."""
        modes, errors = self._modes(a0)
        is_boxed_in = (modes == self.finder.reach[:, None]).any()
        self._was_surprised = bool(is_boxed_in or errors.max() > _SURPRISE)
        errors = np.minimum(errors, 100 * np.median(errors)) + 1e-300
        ends = np.cumsum(0.7 / len(a0) + 0.3 * errors / errors.sum())
        picked = np.searchsorted(ends, (np.arange(count) + 0.5) / count)
        # Only the curvature at the mode is wanted, so wide posteriors need no wide scatter.
        sources = a0 @ self.shares * len(self.shares)
        precisions = self.finder.start_precision(a0) / np.minimum(sources, 1)[:, None, None]
        precisions += np.eye(modes.shape[1]) / _WIDEST_SD**2
        factors = _SCATTER * np.linalg.cholesky(np.linalg.inv(precisions))[picked]
        scatter = np.einsum("pij,pj->pi", factors, self._rng.standard_normal(factors.shape[:2]))
        z = modes[picked] + scatter
        weights = np.sqrt(np.maximum(sources, 1))[picked]
        return _Points(z, _require_finite(self._values(z)), weights)

    def _refit(self, band: Band, most_terms: int, keep: bool, blur: float = 0.0) -> None:
        """Fit more terms, to new points and, if `keep`, the old. `blur` is added to every a0."""
        count = len(self._latest.losses)
        powers = grown(self._latest.pruned(count))
        while len(powers) > most_terms:
            count = int(0.85 * count)
            powers = grown(self._latest.pruned(count))
        kept = self._points if keep else _Points(*(values[:0] for values in self._points))
        wanted = max(_FEWEST_POINTS, _POINTS_PER_TERM * len(powers) - len(kept.z))
        modes = wanted // _POINTS_PER_MODE
        a0 = band.draw(modes // 2 if keep else modes, self.finder, self._rng)
        if keep:
            # Without points at far modes, polishing could change the polynomials freely there.
            a0 = np.vstack([a0, band.few_and_far(modes // 2, self.finder, self._rng)])
        self._points = _joined(kept, self._about_modes(a0 + blur, wanted))
        self._fit(powers, margin=0.25, blur=blur)

    def learn(self, band: Band) -> tuple[ModeFinder, Audit]:
        """Fit polynomials that serve the band.

        Returns the finder of their modes, and the worst biases of the last search for them, since
        others like those may be left.
        """
        cubic = len(up_to_degree(self.target.dimension, 3))
        # Some of every source holds the modes together, and is taken away as the fit improves.
        blur = 1 / len(self.shares)
        while blur > min(band.lowest, 0.1 / len(self.shares)) / 3:
            self._refit(band, max(_ROUGH_TERMS, cubic), keep=False, blur=blur)
            blur /= 3
        stages = [*_STAGES, *[_STAGES[-1]] * _FURTHER_STAGES]
        for stage, most_terms in enumerate(stages, 1):
            self._refit(band, max(most_terms, cubic), keep=stage > 2)
            terms = len(self._latest.losses)
            is_good = self._latest.residual < np.interp(terms, _GOOD_TERMS, _GOOD_RESIDUALS)
            if is_good and (terms > _SLOW_TERMS or not self._was_surprised):
                break
            if stage >= len(_STAGES) and (is_good or terms > _STAGES[0]):
                break
        return self._checked(band, max(most_terms, cubic))

    def _checked(self, band: Band, most_terms: int) -> tuple[ModeFinder, Audit]:
        """Try many new a0, and learn from those where the polynomials go astray. Then polish."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            a0 = band.draw(_CHECKED_MODES, self.finder, self._rng)
            finder = with_enough_steps(self.finder, a0[:500])
            seen = self._audit(finder, a0)
            is_astray = is_lost(seen.shortfalls)
            if attempts_left:
                is_astray |= np.abs(seen.biases) > max(_HARMLESS_BIAS, 30 * self._latest.residual)
            astray = a0[is_astray]
            if not len(astray):
                if has_rival_mode(self._values, a0, seen.modes, self._own_modes, self._rng):
                    break
                hard = self._audit(finder, band.hardest(_SEARCHED, finder, self._rng))
                astray = hard.a0[~(hard.shortfalls <= LARGEST_SHORTFALL)]
                if not len(astray):
                    return self._polished(band, finder, seen, hard)
            if attempts_left:
                more = self._about_modes(astray, min(40 * len(astray), _FEWEST_POINTS))
                self._points = _joined(self._points, more)
                self._refit(band, most_terms, keep=True)
        raise IrregularError

    def _audit(self, finder: ModeFinder, a0: Array) -> Audit:
        return audit(self.target, self.frame, finder, a0, self.shares)

    def _polished(
        self, band: Band, finder: ModeFinder, usual: Audit, hard: Audit
    ) -> tuple[ModeFinder, Audit]:
        """The largest biases are rare, so search for them until only small ones are found."""
        worst = hard.worst(_MENDED)
        if self._latest.residual < _WORTH_POLISHING:
            return finder, worst
        polisher = Polisher(self._latest, self.frame)
        finder = replace(finder, polynomials=polisher.remove(usual.joined(worst)))
        for _ in range(_SEARCHES - 1):
            if (np.abs(worst.biases) < _SMALL_BIAS).all():
                break
            worst = self._audit(finder, band.hardest(_SEARCHED, finder, self._rng)).worst(_MENDED)
            finder = replace(finder, polynomials=polisher.remove(worst))
        return finder, worst
