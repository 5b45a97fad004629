"""The exact density of the observed part of multivariate normal and Student-t outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable

from pymc_npp.basics.internals import logprob_rules
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.running import value_of


class MarginalRV(SymbolicRandomVariable):
    """A variable whose draws are whole outcomes, and whose density ignores the missing entries."""

    default_output = 0
    _print_name = ("Marginal", "\\operatorname{Marginal}")


def marginal_of(dist: Graph, present: Array) -> Graph:
    """`dist` has the inputs (generator, size, [nu,] mean, scale matrix)."""
    inputs = [dist, pt.constant(present), *dist.owner.inputs[2:]]
    inner = [variable.type() for variable in inputs]
    return MarginalRV(inputs=inner, outputs=[inner[0].copy()], ndim_supp=1)(*inputs)


@logprob_rules.register(MarginalRV)
def _marginal_logp(
    op: MarginalRV, values: Sequence[Graph], dist: Graph, mask: Graph, *parameters: Graph, **_: Any
) -> Graph:
    *degrees, mean, scale = parameters
    present = value_of(mask)
    patterns = present
    pattern_of_row = None
    if present.ndim == 2 and all(scale.type.broadcastable[:-2]):
        # Rows that miss the same entries share one factorization.
        patterns, pattern_of_row = np.unique(present, axis=0, return_inverse=True)
    identity = np.eye(present.shape[-1])
    # Unit variance and no residual make a missing entry count for nothing.
    kept = patterns[..., None] & patterns[..., None, :]
    factor = pt.linalg.cholesky(pt.switch(kept, scale, identity))
    whitener = pt.linalg.solve_triangular(factor, identity, lower=True, b_ndim=2)
    log_volume = pt.log((factor * identity).sum(axis=-1)).sum(axis=-1)
    if pattern_of_row is not None:
        whitener = whitener[pattern_of_row.ravel()]
        log_volume = log_volume[pattern_of_row.ravel()]
    residual = (pt.switch(present, values[0], 0) - mean) * present.astype(float)
    distance = pt.sqr((whitener * residual[..., None, :]).sum(axis=-1)).sum(axis=-1)
    count = present.sum(axis=-1).astype(float)
    if not degrees:
        logp = -0.5 * distance - log_volume - count * np.log(2 * np.pi) / 2
    else:
        [nu] = degrees
        half = (nu + count) / 2
        logp = pt.gammaln(half) - pt.gammaln(nu / 2) - count / 2 * pt.log(nu * np.pi)
        logp = logp - log_volume - half * pt.log1p(distance / nu)
    return pt.switch(pt.isnan(logp), -np.inf, logp)
