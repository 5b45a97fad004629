"""Studies that may differ: each one's value of a parameter is normal about a common mean."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.types import Graph
from pymc_npp.formula.priors import Priors, require_positive

MAY_DIFFER = ("Intercept", "effect")
_DEFAULT_SCALE = 0.5  # of the sd's half-normal prior, in the family's unit


class Varying(NamedTuple):
    """The variables of one parameter that may differ between studies."""

    common: Graph
    sd: Graph
    current: Graph
    by_study: Graph  # with the histories first
    studies: Sequence[int]  # the histories that bear on it

    def of(self, study: int) -> Graph:
        return self.by_study[self.studies.index(study)]


def sd_between(priors: Priors, key: str, given: Any, unit: Graph | float) -> Graph:
    """`given` is None for the default prior, a prior, or a known sd."""
    name = priors.beside_terms(f"between_{key}")
    priors.titles[name] = f"the sd of {key} between studies"
    if given is None:
        is_number = isinstance(unit, float)
        scale = f"{_DEFAULT_SCALE * unit:.4g}" if is_number else f"{_DEFAULT_SCALE} times sigma"
        priors.words[name] = f"half-normal, with scale {scale}"
        return pm.HalfNormal(name, _DEFAULT_SCALE * unit)
    if hasattr(given, "owner"):
        return priors.variable(require_positive(given, name), name)
    known = number_between(f"The sd between studies of {key!r}", given, 0, np.inf, "[)")
    priors.words[name] = f"fixed at {known:g}"
    return pm.Data(name, np.float64(known))


def write_varying(
    priors: Priors, key: str, common: Graph, sd: Graph, titles: Mapping[int, str]
) -> Varying:
    """The current trial's deviation is a variable apart, which C need not cover."""
    dims = pm.modelcontext(None).named_vars_to_dims.get(common.name, ())
    study_dims = (priors.dim("study", list(titles.values())), *dims)
    old = pm.Normal(priors.beside_terms(f"{key}_deviation_by_study"), dims=study_dims)
    new = pm.Normal(priors.beside_terms(f"{key}_deviation"), dims=dims or None)
    name = priors.beside_terms(f"{key}_by_study")
    by_study = pm.Deterministic(name, common + sd * old, dims=study_dims)
    current = pm.Deterministic(key, common + sd * new, dims=dims or None)
    priors.words[key] = "normal about the mean of all studies, as each study's is"
    return Varying(common, sd, current, by_study, list(titles))
