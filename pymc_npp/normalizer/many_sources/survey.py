"""Measure the error of Laplace's method at thousands of a0, and most where it is least sure."""

import numpy as np
from scipy import optimize

from pymc_npp.basics.findings import Finding
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.curves.blended import (
    LARGEST_SHORTFALL,
    laplace_share,
    level_powers,
    variance_terms,
)
from pymc_npp.normalizer.curves.polynomials import ModeFinder
from pymc_npp.normalizer.many_sources.band import Band
from pymc_npp.normalizer.many_sources.biases import MOST_MONOMIALS, Audit, audit, moves_to
from pymc_npp.normalizer.many_sources.correction import POWERS, Correction, fit_correction
from pymc_npp.normalizer.many_sources.frame import Frame
from pymc_npp.normalizer.many_sources.misses import Misses, widened
from pymc_npp.normalizer.many_sources.regularity import IrregularError
from pymc_npp.normalizer.many_sources.transport import Transport
from pymc_npp.normalizer.reweight.budget import Budget
from pymc_npp.normalizer.reweight.checks import Checks
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.engine import Goal
from pymc_npp.normalizer.target import Target

# How many a0 are measured, and with how many antithetic pairs of draws each.
_POINTS, _FIRST_PAIRS = 3200, 8  # for the regression, at first
_SPOTS, _SPOT_PAIRS = 128, 128  # to check it where few sources count
_SUSPECTS, _SUSPECT_PAIRS = 16, 1024  # the worst of those, again

_MOST_ROUNDS = 4  # of refinement
_AIM = 0.7  # a round aims at this share of the error that is allowed
# The draws at an a0 grow as this power of its error. It is more than the square, since neighbours
# that gain no draws supply part of the fit.
_STEEPNESS = 3
_MOST_GROWTH = 16
DRAWS_PER_DRAW = 3  # of max_draws: these are cheap, as most sources are skipped and none is kept
_LEAST_MISFIT = 0.002  # an sd
_HIDDEN_BY_NOISE = 0.04  # a misfit with this share of the noise's variance would not be seen

# In multiples of the tolerance.
_SURE = 0.8  # the correction's standard error; the rest is left for the misfit and the diagonal
_NOISY = 2.0  # the noise of one measurement
_NOISY_ALONE = 1.0  # the same, where one source counts alone
_STDERR_ALLOWED = 2.0  # before the fit warns
_MISS_ALLOWED = 4.0


def _explained(squares: Array, variance_terms: Array, scales: Array) -> Array:
    """Non-negative weights of the terms that best give these squares, relative to `scales`."""
    return optimize.nnls(variance_terms / scales[:, None], squares / scales)[0]


def _variance_of(biases: Array, variance_terms: Array) -> Array:
    """The weights of the terms in the variance of the biases.

    Biases have no noise, so each square is weighted by its own expected size.
    """
    found = np.zeros(variance_terms.shape[1])
    for _ in range(3):
        scales = variance_terms @ found + np.mean(biases**2) + 1e-20
        found = _explained(biases**2, variance_terms, scales)
    return found


class Survey:
    """`fit` is the correction, and `misfit` the variance that it leaves, by `variance_terms`."""

    def __init__(
        self,
        target: Target,
        draws: WeightedDraws,
        finder: ModeFinder,
        frame: Frame,
        band: Band,
        rng: np.random.Generator,
    ) -> None:
        """`draws` serve the band's diagonal."""
        self._target, self._frame, self._finder = target, frame, finder
        self._rng, self._band = rng, band
        self._diagonal = diagonal = band.diagonal
        self._known = draws.estimate(diagonal)
        moves, _ = moves_to(finder.mode(diagonal), finder, frame)
        # Chance alone would leave gaps in some source's own features, where no error is seen.
        alone = band.alone
        a0 = np.vstack([band.draw(max(_POINTS - len(alone), _POINTS // 2), finder, rng), alone])
        # A source alone is allowed less noise, which would hide what sets it apart from the rest.
        self._noise_allowed = np.repeat([_NOISY, _NOISY_ALONE], [len(a0) - len(alone), len(alone)])
        self._origins = self._nearest_on_diagonal(a0, np.arange(len(diagonal)))
        self._describe(audit(target, frame, finder, a0, band.shares))
        self._transport = Transport(target, draws, diagonal, moves, rng)
        found = self._measure(np.arange(len(a0)), _FIRST_PAIRS)
        self._log_ratio, self._variance, self._shared = found
        self._pairs = np.full(len(a0), float(_FIRST_PAIRS))
        self.misfit = np.zeros(self._variance_terms.shape[1])
        self.fit = self._regress(None)

    def _nearest_on_diagonal(self, a0: Array, among: Array) -> Array:
        """For each a0, the one `among` these positions on the diagonal that is nearest in level."""
        ratios = (a0 @ self._band.shares)[:, None] / self._diagonal[among, 0]
        return among[np.abs(np.log(ratios)).argmin(axis=1)]

    def _describe(self, seen: Audit) -> None:
        """Keep what the regression needs to know of the surveyed a0."""
        if not (seen.shortfalls <= LARGEST_SHORTFALL).all():
            raise IrregularError
        band = self._band
        sources, dimension = len(band.shares), seen.modes.shape[1]
        # Features of a kind share a penalty. A monomial's kind is its degree, and the five other
        # kinds in `laplace_and_features` are numbered from -1 down.
        factors = self._finder.polynomials.derivatives.factors
        degrees = (factors < dimension).sum(axis=0)[:MOST_MONOMIALS]
        counts = [dimension, dimension, 1, sources, sources]
        self._kinds = np.r_[degrees, np.repeat([-1, -2, -3, -4, -5], counts)]
        self._seen = seen
        level = seen.a0 @ band.shares
        self._powers = level_powers(level, band.lowest, POWERS)
        self._variance_terms = variance_terms(seen.a0, seen.modes, band.shares, band.lowest)
        self._share = laplace_share(level, band.lowest)

    def _measure(self, rows: Array, pairs: Array | int) -> Array:
        a0, moves, origins = self._seen.a0[rows], self._seen.moves[rows], self._origins[rows]
        return self._transport.measure(a0, moves, origins, np.broadcast_to(pairs, len(rows)))

    def settle(self, draws: WeightedDraws) -> None:
        """Make the last fit, against the diagonal as the mixture's own draws have it."""
        self._known = draws.estimate(self._diagonal)
        self.fit = self._regress(self.fit)

    def refine(self, goal: Goal, budget: Budget) -> None:
        """Measure again around the a0 at which the correction is less sure than the goal."""
        for _ in range(_MOST_ROUNDS):
            unsure = self._share * np.sqrt(self.fit.variances) / (_SURE * goal.tolerance)
            # A few skewed ratios say little of their own variance.
            noisy = self._share * np.sqrt(self._noise()) / (self._noise_allowed * goal.tolerance)
            if unsure.max() < 1 and np.mean(noisy > 1) < 0.01:
                return
            growth = np.minimum(np.maximum(unsure / _AIM, noisy) ** _STEEPNESS, _MOST_GROWTH)
            wanted = np.where(growth > 1, self._pairs * growth, 0)
            room = DRAWS_PER_DRAW * goal.max_draws // 2 - self._pairs.sum()
            wanted *= min(1, room / wanted.sum())
            chosen = np.flatnonzero(wanted >= _FIRST_PAIRS)
            if not len(chosen) or budget.is_spent:
                return
            pairs = 2 ** np.log2(wanted[chosen]).astype(int)
            log_ratio, variance, shared = self._measure(chosen, pairs)
            self._pairs[chosen] += pairs
            # Pool old and new measurements, of which the new have this share of the pairs.
            new = pairs / self._pairs[chosen]
            self._log_ratio[chosen] += np.log1p(new * np.expm1(log_ratio - self._log_ratio[chosen]))
            self._variance[chosen] = (1 - new) ** 2 * self._variance[chosen] + new**2 * variance
            self._shared[chosen] = (1 - new) ** 2 * self._shared[chosen] + new**2 * shared
            self.fit = self._regress(self.fit)

    def _noise(self) -> Array:
        """The variance of each measurement, smoothed over the a0.

        Draws that miss a tail have a low mean and a low variance, so only the trend is used.
        """
        own = self._variance * self._pairs + _LEAST_MISFIT**2
        log_level = np.log(self._powers[:, 2])  # of lowest / level
        log_concentration = np.log(self._variance_terms[:, 1])
        trend = np.c_[
            self._seen.features, log_level, log_level**2, log_concentration, self._pairs**-0.5
        ]
        trend /= np.linalg.norm(trend, axis=0)
        ridge = 1e-7 * np.eye(trend.shape[1])
        fitted = trend @ np.linalg.solve(trend.T @ trend + ridge, np.log(own) @ trend)
        usual = np.exp(fitted).clip(own.min(), own.max())
        return usual * np.mean(own / usual) / self._pairs

    def _regress(self, earlier: Correction | None) -> Correction:
        """Fit the correction, and update `misfit` from its residuals."""
        noise = self._noise()
        variances = noise + self._variance_terms @ self.misfit + _LEAST_MISFIT**2
        errors = self._known.log_c[self._origins] + self._log_ratio - self._seen.laplace
        fit = fit_correction(
            self._seen.features,
            self._kinds,
            self._powers,
            errors,
            variances,
            inherited=self._known.errors[self._origins],
            biases=self._seen.biases,
            rng=self._rng,
            earlier=earlier,
        )
        excess = (fit.residuals - fit.biases) ** 2 - self._variance - fit.variances
        # The last variance term is for the polynomials, and noise alone could make much of it.
        of_laplace = _explained(excess, self._variance_terms[:, :-1], variances)
        # Residuals show neither what neighbours share, nor a misfit that is far below their noise.
        unseen = self._shared + _HIDDEN_BY_NOISE * noise
        of_laplace += _explained(unseen, self._variance_terms[:, :-1], variances)
        self.misfit = np.r_[of_laplace, 0] + _variance_of(fit.biases, self._variance_terms)
        return fit

    def _misses(self) -> Array:
        """What noise cannot explain, at each a0 as if it were left out of the fit."""
        noise = np.sqrt(np.maximum(self._noise(), self._variance) + self.fit.variances)
        return self._share * (np.abs(self.fit.residuals) - 4 * noise).clip(min=0)

    def _as_misses(self, seen: Audit, sizes: Array) -> Misses:
        shares, lowest = self._band.shares, self._band.lowest
        terms = variance_terms(seen.a0, seen.modes, shares, lowest)
        return Misses(seen.a0, terms, laplace_share(seen.a0 @ shares, lowest) * sizes)

    def _measure_misses(self, seen: Audit, pairs: int) -> Misses:
        """Compare the corrected formula with the model, at a0 that it was not fitted to."""
        origins = self._nearest_on_diagonal(seen.a0, np.unique(self._origins))
        log_ratio, variance, shared = self._transport.measure_on_earlier_samples(
            seen.a0, seen.moves, origins, np.full(len(origins), pairs)
        )
        powers = level_powers(seen.a0 @ self._band.shares, self._band.lowest, POWERS)
        formula = seen.laplace + (seen.features @ self.fit.weights * powers).sum(axis=1)
        gaps = np.abs(self._known.log_c[origins] + log_ratio - formula)
        return self._as_misses(seen, (gaps - np.sqrt(variance + shared)).clip(min=0))

    def _spot_check(self) -> Misses:
        """Measure closely where few sources count: the survey's noise hides a misfit there."""
        a0 = self._band.small_sets(_SPOTS, self._finder, self._rng)
        seen = audit(self._target, self._frame, self._finder, a0, self._band.shares)
        # Elsewhere log C refuses, so it needs no error.
        seen = seen.take(seen.shortfalls <= LARGEST_SHORTFALL)
        rough = self._measure_misses(seen, _SPOT_PAIRS)
        stated = np.sqrt(rough.terms @ self.misfit + _LEAST_MISFIT**2)
        # The largest of many is partly luck, so only a second measurement counts.
        suspects = seen.take(np.argsort(-rough.sizes / stated)[:_SUSPECTS])
        return self._measure_misses(suspects, _SUSPECT_PAIRS)

    def _stderr(self, misfit: Array) -> Array:
        return self._share * np.sqrt(self.fit.variances + self._variance_terms @ misfit)

    def conclude(self, tolerance: float, sought: Audit) -> tuple[Array, Checks]:
        """Return the misfit to state, and the checks. A rare miss is covered, or is warned of.

        `sought` are rare biases of the polynomials, which the survey's own a0 would miss.
        """
        rare = self._spot_check().joined(self._as_misses(sought, np.abs(sought.biases)))
        stderr = self._stderr(self.misfit)
        miss = np.maximum(self._misses(), self._share * np.abs(self.fit.biases))
        miss = np.r_[miss, rare.sizes]
        a0 = np.vstack([self._seen.a0, rare.a0])
        poor = miss > _MISS_ALLOWED * tolerance
        poor[: len(stderr)] |= stderr > _STDERR_ALLOWED * tolerance
        misfit = self.misfit
        findings = []
        if poor.any():
            findings.append(Finding.at("laplace", a0[poor], miss=max(miss.max(), 2 * stderr.max())))
        else:
            misfit = widened(misfit, rare, self._variance_terms)
        largest = float(self._stderr(misfit).max())
        figures = {"max_stderr": largest, "compression_error": float(miss.max())}
        return misfit, Checks(figures, tuple(findings))
