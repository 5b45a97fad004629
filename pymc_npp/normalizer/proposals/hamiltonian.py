"""Hamiltonian Monte Carlo (Neal, 2011) on many chains in step, one batch for each gradient."""

import numpy as np

from pymc_npp.basics.nuts import Chains
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.target import BatchDensity

_ACCEPTANCE = 0.75
_PATH_LENGTH = 2.0  # in the proposal's sds: a little over a quarter of a turn
_MOST_STEPS = 12
_DIVERGENCE = 1000.0  # an error in the energy, as in Stan


@np.errstate(all="ignore")
def run_chains(
    density: BatchDensity,
    proposal: Proposal,
    starts: Array,
    *,
    tune: int,
    draws: int,
    rng: np.random.Generator,
) -> Chains:
    """Move in the coordinates where the proposal is spherical. The work is bounded."""
    spherical = proposal.pulled_back(density)
    z = proposal.whiten(starts)[0]
    height, slope = spherical(z)
    step_size = z.shape[1] ** -0.25
    kept, diverged = [], []
    for iteration in range(tune + draws):
        # Steps of many lengths let each chain pass through narrow places now and then.
        step = step_size * np.exp(rng.uniform(-1.0, 0.4, (len(z), 1)))
        momentum = rng.standard_normal(z.shape)
        energy = (momentum**2).sum(axis=1) / 2 - height
        new_z, new_height, new_slope = z, height, slope
        leapfrogs = int(np.clip(np.ceil(_PATH_LENGTH / step_size), 2, _MOST_STEPS))
        for _ in range(leapfrogs):
            momentum = momentum + step / 2 * new_slope
            new_z = np.nan_to_num(new_z + step * momentum, posinf=0, neginf=0)
            new_height, new_slope = spherical(new_z)
            momentum = momentum + step / 2 * new_slope
        new_energy = (momentum**2).sum(axis=1) / 2 - new_height
        energy_error = np.nan_to_num(new_energy - energy, nan=np.inf)
        accept = energy_error < rng.exponential(size=len(z))
        z = np.where(accept[:, None], new_z, z)
        slope = np.where(accept[:, None], new_slope, slope)
        height = np.where(accept, new_height, height)
        if iteration < tune:
            acceptance = np.exp(-np.maximum(energy_error, 0)).mean()
            step_size *= np.exp(2 * (acceptance - _ACCEPTANCE) / np.sqrt(1 + iteration / 3))
        else:
            kept.append(z)
            diverged.append(energy_error > _DIVERGENCE)
    return Chains(proposal.color(np.stack(kept, axis=1)), float(np.mean(diverged)))
