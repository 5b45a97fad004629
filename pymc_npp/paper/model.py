"""Step 1: the unnormalized power prior of a model's history, and what later steps need of it."""

from dataclasses import dataclass

import pymc as pm

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.history import History, PowerPrior
from pymc_npp.model.writing.discounted import add_history
from pymc_npp.model.writing.rebuild import copy_without_history
from pymc_npp.normalizer.fingerprint import Fingerprint
from pymc_npp.paper.laplace import FarEnd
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
