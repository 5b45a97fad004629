"""Walk down from every mode that can be found."""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.modes import climb, laplace_proposal
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.reweight.finite import require_finite
from pymc_npp.normalizer.reweight.ladder import Ladder
from pymc_npp.normalizer.reweight.rungs import RungBuilder

_SCOUTS = 12
_MOST_MODES = 6
_APART = 1.5  # sds between two modes that count as two
# The two conditions of `_is_missed`.
_MATERIAL_SHARE = 0.002  # of C at a rung, that one pooled draw at the mode would carry
_STANDS_OUT = 2.0  # how far its log weight would exceed those of the rung's own draws


def descend_from_every_mode(builder: RungBuilder, ladder: Ladder) -> None:
    target = builder.target
    a0 = ladder.region.upper
    density = target.at(a0)
    modes, heights = climb(density, target.starts)
    modes = modes[np.argsort(-heights)]
    if not target.surely_finite:
        require_finite(target, a0, modes[0] + builder.rng.standard_normal((20, target.dimension)))
    ladder.descend(builder, builder.first_proposal(a0, modes[0]))

    normals = [laplace_proposal(density, modes[0], df=14.0, strict=True)]
    for start in _distinct(builder, np.vstack([modes[1:], _scout(builder, a0)])):
        if builder.search.modes < _MOST_MODES and _is_missed(builder, start):
            [mode], _ = climb(density, start[None], iterations=200)
            normal = laplace_proposal(density, mode, df=14.0, strict=True)
            if normal is not None and _is_new(normal, normals):
                normals.append(normal)
                ladder.descend(builder, normal)
                builder.search.modes += 1


def _is_new(normal: Proposal, known: list[Proposal | None]) -> bool:
    means = [other.mean for other in known if other is not None]
    return all(np.linalg.norm(normal.whiten(mean[None])[0]) > _APART for mean in means)


def _is_missed(builder: RungBuilder, point: Array) -> bool:
    """Whether the pool lacks draws about this point, at any rung.

    A mode that is negligible at a0 = 1 may matter lower down, and still stand apart.
    """
    pool, target = builder.pool, builder.target
    a0 = np.array([rung.a0 for rung in builder.rungs])
    values = target.evaluate(point[None], None)
    log_weights = values.log_base - pool.log_proposed(point[None]) + a0 @ values.log_likelihood[0]
    log_shares = log_weights - pool.solve().estimate(a0).log_c
    for index in np.flatnonzero(log_shares > np.log(_MATERIAL_SHARE)):
        sample = builder.rungs[index].sample[-100:]
        own = target.log_density(sample, a0[index]) - pool.log_proposed(sample)
        if log_weights[index] > np.quantile(own, 0.9) + _STANDS_OUT:
            return True
    return False


def _scout(builder: RungBuilder, a0: Array) -> Array:
    """Climb from draws all along the ladder, which are far more dispersed than the starts."""
    rungs = builder.rungs[len(builder.rungs) // 3 :]
    starts = [builder.rng.choice(rungs[k * len(rungs) // _SCOUTS].sample) for k in range(_SCOUTS)]
    return climb(builder.target.at(a0), np.array(starts), iterations=60, least_gain=1e-3)[0]


@np.errstate(all="ignore")
def _distinct(builder: RungBuilder, modes: Array) -> Array:
    """Drop repeats, and the modes that lie within the first proposal."""
    z = builder.rungs[0].proposal.whiten(modes)[0]
    first = np.sort(np.unique(np.round(z), axis=0, return_index=True)[1])
    return modes[first[np.linalg.norm(z[first], axis=1) > _APART]]
