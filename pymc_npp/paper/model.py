"""The unnormalized power prior of a model's history, and draws of a0 from it."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.history import History, PowerPrior
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.targets import require_starts
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.model.writing.rebuild import add_history, copy_without_history
from pymc_npp.normalizer.fingerprint import Fingerprint
from pymc_npp.normalizer.target import Structure
from pymc_npp.paper.laplace import FarEnd
from pymc_npp.paper.sampling import sample_chains
from pymc_npp.paper.scales import scale_named
from pymc_npp.paper.weighting import SamplingWeight

_OWN_NAMES = ("a0", "log_a0", "minus_log_a0", "logit_a0", "a0_weight")


@dataclass(frozen=True)
class Recipe:
    """What `fit_mixture` must know about draws, beyond their values."""

    scale: str
    weighting: SamplingWeight
    far_end: FarEnd | None
    fingerprint: Fingerprint | None = None


class UnppModel(pm.Model):
    """An ordinary PyMC model, which also carries its recipe."""

    recipe: Recipe


@dataclass(frozen=True, eq=False)
class UnppDraws:
    """Made by `sample_unpp`. `values` has the shape (chain, draw), and is on the model's scale."""

    values: Array
    recipe: Recipe
    random_seed: int

    @property
    def a0(self) -> Array:
        return scale_named(self.recipe.scale).to_a0(self.values)


def build_unpp(history: History, prior: PowerPrior, recipe: Recipe) -> UnppModel:
    model = UnppModel(model=None)
    model.recipe = recipe
    copy = copy_without_history(history, prior, only_prior=True, into=model)
    if taken := [name for name in _OWN_NAMES if name in model.named_vars]:
        raise ValueError(f"method='unpp' needs the name {listed(taken)}. Rename that variable.")
    with model:
        a0 = scale_named(recipe.scale).add_to_model()
        if recipe.weighting.weight is not None or recipe.weighting.tau < 1:
            pm.Potential("a0_weight", recipe.weighting.log_expression(a0))
    add_history(copy, history, lambda _: (a0, None), "a0", live=False)
    return model


def run_unpp(
    model: Model, seed: int, progressbar: bool, draws: int, tune: int, chains: int
) -> UnppDraws:
    rng = np.random.default_rng(seed)
    space = Space(model, model.free_RVs)
    density = Density(space, [pt.add(space.log_prior(), *(p.sum() for p in model.potentials))])
    target = density.target(1, require_starts(density, np.ones(1), rng), exact_prior=False)
    variable = model[scale_named(model.recipe.scale).variable]
    own = space.coordinates(needed_parameters(model, [variable]))
    pivots = np.union1d(own, target.structure.pivots)
    target = replace(target, structure=Structure(pivots, pivots))
    evaluate = space.evaluator([variable])
    with progress_bar("Sampling a0", progressbar) as report:
        runs = sample_chains(target, density.at(np.ones(1)), chains, tune, draws, rng, report)
        return UnppDraws(np.array([evaluate(chain)[0] for chain in runs]), model.recipe, seed)
