"""Random effects by one column, such as a site: intercepts, and deviations of the effect."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.priors import Priors


class SiteLayout(NamedTuple):
    """Where the random effect of each row stands, in a vector of them."""

    group: str
    levels: list[Any]
    treated_arms: int = 0  # if each level has one for each of those, and none for the controls

    @property
    def width(self) -> int:
        return len(self.levels) * max(self.treated_arms, 1)

    def places(self, labels: pd.Series, arms: Array) -> Array:
        """-1 for a row that has none of these."""
        places = pd.Index(self.levels).get_indexer(labels.astype(object))
        if not self.treated_arms:
            return np.asarray(places)
        return np.where((places >= 0) & (arms > 0), places * self.treated_arms + arms - 1, -1)

    def flags(self, labels: pd.Series, arms: Array) -> Array:
        return self.places(labels, arms)[:, None] == np.arange(self.width) + 0.0


class Sites(NamedTuple):
    layout: SiteLayout
    variable: Graph
    sd: Graph
    is_standard: bool  # whether the variable is still to be multiplied by the sd
    is_shared: bool  # whether a history has these sites

    @property
    def vector(self) -> Graph:
        return self.variable.T.ravel() if self.variable.ndim > 1 else self.variable

    @property
    def scales(self) -> list[Graph]:
        return [self.sd] if self.is_standard else []


def write_intercepts(
    priors: Priors, layout: SiteLayout, stem: str, sd: Graph, is_standard: bool, is_shared: bool
) -> Sites:
    name = priors.unused(f"{stem}_intercept{'_standard' if is_standard else ''}")
    variable = pm.Normal(name, 0, 1.0 if is_standard else sd, dims=priors.dim(stem, layout.levels))
    priors.words[name] = f"Normal(0, {sd.name})"
    whose = ", if a history has it" if is_shared else ""
    priors.titles[name] = f"the intercept of each {layout.group}{whose}"
    return Sites(layout, variable, sd, is_standard, is_shared)


def write_deviations(
    priors: Priors, intercepts: Sites, stem: str, sd: Graph, correlation: Graph
) -> Sites:
    """Each site's effect, less the mean one. Its `sd` has the dims of the treated arms.

    They are written given the intercepts, so that a history of controls needs none of them.
    """
    model = pm.modelcontext(None)
    arm_dims = model.named_vars_to_dims.get(sd.name, ())
    dims = (*arm_dims, *model.named_vars_to_dims[intercepts.variable.name])
    level = intercepts.variable if intercepts.is_standard else intercepts.variable / intercepts.sd
    own = pm.Normal(priors.beside_terms(f"{stem}_effect_standard"), dims=dims)
    size, lean = (pt.shape_padright(each) for each in (sd, correlation))
    name = priors.beside_terms(f"{stem}_effect")
    variable = pm.Deterministic(name, size * (lean * level + pt.sqrt(1 - lean**2) * own), dims=dims)
    priors.words[name] = f"Normal(0, {sd.name}), with the correlation {correlation.name}"
    whose = ", if a history has it" if intercepts.is_shared else ""
    priors.titles[name] = f"the effect in each {intercepts.layout.group}, less the mean{whose}"
    treated_arms = len(model.coords[arm_dims[0]]) if arm_dims else 1
    layout = intercepts.layout._replace(treated_arms=treated_arms)
    return Sites(layout, variable, sd, False, intercepts.is_shared)
