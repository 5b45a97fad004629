"""Refuse draws that cannot carry a density: too few, unconverged, or tied to one another."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.convergence import chain_ess, largest_rhat
from pymc_npp.basics.types import Array

_FEWEST, _FEWEST_FOR_EACH = 200, 10  # effective draws: in all, and for each parameter
_SHORTEST_CHAIN = 20
_LARGEST_RHAT = 1.05
_LEAST_VARIANCE = 1e-11  # in any direction, of standardized draws


def _needed(parameters: int) -> int:
    return max(_FEWEST, _FEWEST_FOR_EACH * parameters)


def require_enough(posterior: xr.Dataset, parameters: int, study: str) -> None:
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if chains * length < _needed(parameters):
        raise ValueError(
            f"There are too few draws in {study}: {chains * length}, where a density of this size "
            f"needs at least {_needed(parameters):,}. Sample the earlier model longer, or name "
            "fewer variables in var_names."
        )
    if length < _SHORTEST_CHAIN:
        raise ValueError(
            f"There are too few draws in each chain of {study}: {length}, in {chains:,} chains. "
            "Sample longer, or if 'chain' and 'draw' are swapped, rename them."
        )


def effective_size(chains: Array, names: Sequence[str], most: float | None, study: str) -> float:
    """What (chain, draw, coordinate) draws are worth, for a typical coordinate.

    `most` is the size of any pool that they were resampled from.
    """
    _require_spread(chains.reshape(-1, len(names)), names, study)
    if len(chains) == 1:
        half = chains.shape[1] // 2
        chains = np.stack([chains[0, :half], chains[0, half : 2 * half]])
    columns = np.moveaxis(chains, -1, 0)
    rhat = np.array([largest_rhat(column[..., None]) for column in columns])
    if rhat.max() > _LARGEST_RHAT:
        worst = names[int(rhat.argmax())]
        raise ValueError(
            f"The chains of {study} have not converged: {worst!r} has an R-hat of "
            f"{rhat.max():.2f}, above {_LARGEST_RHAT}. Sample the earlier model longer. If its "
            "chains stay in separate modes, use npp.sample_posterior, which weighs them."
        )
    # NUTS often knows a mean better than independent draws would, and a spread worse.
    sizes = np.array([min(chain_ess(c), chain_ess(abs(c - np.median(c)))) for c in columns])
    sizes = np.minimum(sizes, min(columns[0].size, most or np.inf))
    worth = float(np.median(sizes))
    if sizes.min() < _FEWEST or worth < _needed(len(names)):
        worst = f"{names[sizes.argmin()]!r} has an effective sample size of {sizes.min():.0f}"
        raise ValueError(
            f"There are too few effective draws in {study}: {worst}. Each needs {_FEWEST}, and "
            f"most need {_needed(len(names)):,}. Sample the earlier model longer, or name fewer "
            "variables in var_names."
        )
    return worth


def _require_spread(points: Array, names: Sequence[str], study: str) -> None:
    if stuck := [
        name for name, span in zip(names, np.ptp(points, axis=0), strict=True) if not span
    ]:
        raise ValueError(
            f"{listed(stuck)} has the same value in every draw of {study}, so it has no density. "
            "Sample the earlier model again, or leave it out with var_names."
        )
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
    if variances[0] < _LEAST_VARIANCE:
        tied = [name for name, part in zip(names, axes[:, 0], strict=True) if abs(part) > 1e-3]
        raise ValueError(
            f"In {study}, the draws of {listed(tied)} determine one another, so they have no "
            "joint density. Leave out with var_names what was a Deterministic of the others."
        )
