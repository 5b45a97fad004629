"""Walk from the largest a0 down to the smallest, from every mode that can be found."""

from dataclasses import replace

import numpy as np

from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.convergence import largest_rhat
from pymc_npp.progress import OnProgress
from pymc_npp.proposals.student import Proposal
from pymc_npp.reading.target import Target
from pymc_npp.reweight.checks import LARGEST_RHAT
from pymc_npp.reweight.finite import require_finite
from pymc_npp.reweight.rungs import CHAINS, GOOD, Rung, RungBuilder

_SMALLEST_RUNG = 1e-9
_LARGEST_STEP = 1.6
_SCOUTS = 12
_MOST_MODES = 6
_MOST_RUNGS = 400


def descend_from_every_mode(
    builder: RungBuilder, lower: Array, upper: Array, count: int, report: OnProgress
) -> tuple[int, float]:
    """Fill the pool along the diagonal. Returns the modes found and the first chains' R-hat."""
    target = builder.target
    report(0.02, "first chains")
    chains = _first_chains(builder, upper)
    rhat = largest_rhat(chains)
    for _ in range(2):
        if rhat <= LARGEST_RHAT:
            break
        # Slow mixing passes with better coordinates and more draws; separate modes do not.
        points = chains.reshape(-1, target.dimension)
        rough = builder.fit_draws(upper, builder.rng.permutation(points))[0]
        rough = builder.adapt(upper, rough).proposal
        length = max(300, 8 * target.dimension)
        chains = builder.run_whitened(upper, rough, chains[:, -1], tune=150, draws=length).points
        rhat = largest_rhat(chains)
    groups = [chains.reshape(-1, target.dimension)] if rhat <= LARGEST_RHAT else list(chains)
    # The best chain goes first, so that one stuck in a minor mode can be passed over.
    groups.sort(key=lambda draws: -np.median(target.log_density(draws[-20:], upper)))

    _descend(builder, groups[0], lower, upper, count, report)
    modes = [_mode_above(target, upper, groups[0][-1])]
    found = 1
    for draws in groups[1:]:
        if _is_missed(builder, draws):
            _descend(builder, draws, lower, upper, count, report)
            modes.append(_mode_above(target, upper, draws[-1]))
            found += _is_new(modes)
    for start in _scout(builder, upper):
        if found < _MOST_MODES and _is_missed(builder, start[None]):
            modes.append(mode := _mode_above(target, upper, start))
            if mode is not None and _is_new(modes):
                # NUTS would soon leave a minor mode, so Laplace's approximation stands in.
                draws = builder.rng.permutation(mode.draw(20 * target.dimension + 100, builder.rng))
                _descend(builder, draws, lower, upper, count, report)
                found += 1
    return found, rhat


def _first_chains(builder: RungBuilder, a0: Array) -> Array:
    """Run a chain from each start: a short one from its peak, if the target is nearly normal."""
    target = builder.target
    draws = max(60, 4 * target.dimension)
    peaks = target.climb(a0, target.starts[:CHAINS])
    if len(peaks) and not target.surely_finite:
        # Before NUTS, which would wander for minutes on an endless plateau.
        require_finite(target, a0, peaks[0] + builder.rng.standard_normal((20, target.dimension)))
    factor = target.normal_factor(a0, peaks[0]) if len(peaks) == CHAINS else None
    rung = None if factor is None else builder.adapt(a0, Proposal(peaks[0], factor, df=14.0))
    if rung is None or rung.efficiency < GOOD:
        return _run(builder, a0, target.starts[:CHAINS], draws)
    return builder.run_whitened(a0, rung.proposal, peaks, tune=40, draws=draws).points


def _run(builder: RungBuilder, a0: Array, starts: Array, draws: int) -> Array:
    target = builder.target
    tune = max(100, draws // 2)
    return target.sample(
        target.density_at(a0), starts, tune=tune, draws=draws, rng=builder.rng
    ).points


def _mode_above(target: Target, a0: Array, start: Array) -> Proposal | None:
    """Climb to a mode. The neck of a funnel rises without end, and is none."""
    peaks = target.climb(a0, start[None], evaluations=400)
    factor = target.normal_factor(a0, peaks[0]) if len(peaks) else None
    if factor is None or np.linalg.norm(target.density_at(a0)(peaks[0])[1] @ factor) > 0.3:
        return None
    return Proposal(peaks[0], factor, df=50.0)


def _is_new(modes: list[Proposal | None]) -> bool:
    """Whether the last mode stands apart from all before it."""
    *known, last = modes
    return last is not None and all(
        np.linalg.norm(last.whiten(mode.mean[None])[0]) > 1.5 for mode in known if mode is not None
    )


def _descend(
    builder: RungBuilder, draws: Array, lower: Array, upper: Array, count: int, report: OnProgress
) -> None:
    rung = builder.add(upper, builder.fit_draws(upper, draws)[0], count)
    level, above = 1.0, None
    for _ in range(_MOST_RUNGS):
        if np.array_equal(rung.a0, lower):
            if not lower.any():
                # Every other rung has a wider one below it, to cover its tails.
                builder.draw_from(replace(rung.proposal, df=1.5).widened(2), count)
            return
        spread = _spread(rung)
        step = float(np.clip(1.7 / max(spread, 1e-9), 0.05, _LARGEST_STEP))
        level *= np.exp(-step)
        # Near the prior the spread is small and shrinks with a0; elsewhere it holds steady.
        arrived = spread < 0.25 and (above is None or spread < 0.5 * above or not spread)
        a0 = lower if arrived or level < _SMALLEST_RUNG else np.maximum(level * upper, lower)
        report(0.05 + 0.6 * min(1.0, -np.log10(level) / 6), f"a0 = {a0.max():.2g}")
        # The share of the precision that comes from the history, were all of it normal.
        informed = min(1.0, 2 * spread**2 / builder.target.dimension)
        rung = builder.add(a0, rung.proposal.widened(np.exp(informed * step / 2)), count)
        above = spread


def _spread(rung: Rung) -> float:
    """The sd of a0 @ l, which says how fast the target changes with log a0."""
    possible = (rung.log_likelihood > LOG_LIKELIHOOD_FLOOR).all(axis=1)
    return float(np.std(rung.log_likelihood[possible] @ rung.a0)) if possible.any() else 0.0


def _is_missed(builder: RungBuilder, points: Array) -> bool:
    """Whether, at some rung, one pooled draw near these points would carry over 0.2% of C(a0).

    A mode that is negligible at a0 = 1 may matter lower down, and still stand apart.
    """
    pool, target = builder.pool, builder.target
    points = points[:: max(1, len(points) // 50)]
    a0 = np.array([rung.a0 for rung in builder.rungs])
    values = target.evaluate(points, None)
    log_weights = (values.log_base - pool.log_proposed(points))[
        :, None
    ] + values.log_likelihood @ a0.T
    excess = np.median(log_weights, axis=0) - pool.solve().estimate(a0).log_c
    for index in np.flatnonzero(excess > np.log(0.002)):
        # Where proposals are poor everywhere, it takes more than that to stand out.
        sample = builder.rungs[index].sample[-100:]
        typical = np.quantile(
            target.log_density(sample, a0[index]) - pool.log_proposed(sample), 0.9
        )
        if np.median(log_weights[:, index]) > typical + 2:
            return True
    return False


def _scout(builder: RungBuilder, a0: Array) -> Array:
    """Climb to a peak from draws all along the ladder, which are far more dispersed."""
    rungs = builder.rungs[len(builder.rungs) // 3 :]
    starts = [
        builder.rng.choice(rungs[index * len(rungs) // _SCOUTS].sample) for index in range(_SCOUTS)
    ]
    peaks = builder.target.climb(a0, np.vstack([starts, builder.target.starts[CHAINS:]]))
    z = builder.rungs[0].proposal.whiten(peaks.reshape(-1, builder.target.dimension))[0]
    return peaks[np.sort(np.unique(np.round(z), axis=0, return_index=True)[1])]
