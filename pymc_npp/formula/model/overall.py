"""Put the default priors on the level and the baseline of a published arm, taken as a whole.

That arm fixes an average over unlike patients, and says nothing of the slopes. In terms of one
patient's baseline, its likelihood is thus a thin ridge, which bends as the slopes grow. In terms of
the average it is straight, and C is as easy to fit as without covariates.
"""

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.types import Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.model.writing import Biases, mix_of
from pymc_npp.formula.summaries.placing import Placed
from pymc_npp.formula.summaries.population import Population


def write_overall_baseline(parameters: Parameters, biases: Biases) -> None:
    if (chosen := _largest_mix_of_controls(parameters)) is None:
        return
    placed, population = chosen

    def solve(overall: Graph, extras: Extras) -> tuple[Graph, Extras]:
        rest, shares = mix_of(parameters, placed, population, intercept=np.zeros(1))
        level = overall[None] + pt.dot(shares, rest)
        intercept, extras = placed.summary.behind(
            parameters.trial.family, level, extras, rest, shares
        )
        return intercept[0] - biases.level, extras

    parameters.derive_baseline(solve, placed.title)


def _largest_mix_of_controls(parameters: Parameters) -> tuple[Placed, Population] | None:
    """None if there is no bend, or if the user's priors or separate parameters rule this out."""
    trial = parameters.trial
    if trial.family.baseline_keys is None:
        return None
    keys = ["Intercept", *trial.family.baseline_keys]
    has_own_priors = any(parameters.priors.given(key, True) is not None for key in keys)
    if has_own_priors or parameters.separate:
        return None
    mixes = [
        (placed, population)
        for placed, population in zip(trial.published, parameters.populations, strict=True)
        if placed.arm == 0 and (len(population.shares) > 1 or trial.formula.groups)
    ]
    return max(mixes, key=lambda pair: np.nan_to_num(pair[0].summary.n), default=None)
