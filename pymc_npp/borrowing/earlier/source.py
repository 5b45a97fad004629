"""`earlier`, and the steps from its draws to a likelihood of a model's parameters."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_npp.basics.threads import single_blas_thread
from pymc_npp.basics.types import Array, Model
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.borrowing.earlier.account import EarlierFit
from pymc_npp.borrowing.earlier.choice import (
    chosen_variables,
    require_same_meaning,
    require_whole_prior,
)
from pymc_npp.borrowing.earlier.container import read_names, read_posterior, thinned
from pymc_npp.borrowing.earlier.fitting.hills import Hills
from pymc_npp.borrowing.earlier.fitting.modes import fit_density, largest_gap
from pymc_npp.borrowing.earlier.fitting.ratio import bounded_ratio
from pymc_npp.borrowing.earlier.fitting.reach import Reach
from pymc_npp.borrowing.earlier.labels import aligned
from pymc_npp.borrowing.earlier.quality import effective_size, require_enough
from pymc_npp.borrowing.earlier.unconstrained import Unconstrained
from pymc_npp.borrowing.valleys import DEEP_VALLEY, deepest_valley
from pymc_npp.model.graphs.landmarks import with_landmarks
from pymc_npp.model.graphs.tools import substitute
from pymc_npp.model.reading.sources import PriorOf, StandIn, Summary

# The fitted density is in doubt if a gap between distribution functions exceeds the first of
# these, plus the second over the root of the draws' effective size.
_LARGEST_GAP, _GAP_BY_CHANCE = 0.02, 2.0
_POINTS_BETWEEN_MODES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Earlier(Summary):
    """The draws of an earlier fit, as a source. Made by `earlier`."""

    posterior: xr.Dataset
    var_names: tuple[str, ...] | None
    # A design builds a model for each size, and all have the same density.
    _densities: dict[bytes, Hills] = field(default_factory=dict)

    name = "earlier"

    def __repr__(self) -> str:
        names = list(self.var_names or self.posterior.data_vars)
        count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return f"Earlier({count} draws of {names})"

    def stand_in(self, model: Model, label: Hashable | None, prior_of: PriorOf) -> StandIn:
        study = "the earlier posterior" + ("" if label is None else f" {label!r}")
        variables = chosen_variables(model, self.posterior, self.var_names, study)
        parameters = list(variables.values())
        needed, potentials = prior_of(parameters)
        require_whole_prior(model.root, parameters, needed, self.posterior, study)
        scale = Unconstrained(model.root, parameters, potentials)
        require_enough(self.posterior, scale.size, study)
        posterior = thinned(self.posterior, scale.size)
        values = [aligned(model.root, rv, posterior, name, study) for name, rv in variables.items()]
        chains = scale.of_draws(values, study)
        if self.var_names is None:
            by_parameter = dict(zip(parameters, values, strict=True))
            require_same_meaning(model, by_parameter, posterior, study)
        worth = effective_size(chains, scale.names, posterior.attrs.get("pool_ess"), study)
        points = chains.reshape(-1, scale.size)
        with single_blas_thread():
            density = self._density(points, worth)
            ratio = bounded_ratio(density, scale.log_prior, points)
            gap, where = largest_gap(density, points)
        doubts = []
        if gap > _LARGEST_GAP + _GAP_BY_CHANCE / np.sqrt(worth):
            doubts.append(
                f"The density that was fitted to {study} misses the draws of "
                f"{scale.names[where]!r}: their distribution functions differ by up to {gap:.2f}. "
                "Leave that variable out with var_names, or borrow from the data themselves."
            )
            warn_accuracy(doubts[0])
        log_likelihood = scale.log_likelihood(ratio)
        modes = _separate_modes(density, points)
        if len(modes) > 1:
            log_likelihood = with_landmarks(log_likelihood, list(map(scale.values_at, modes)))
        inputs = {rv: rv.type() for rv in parameters}
        record = EarlierFit(
            study=study,
            inputs={rv.name: placeholder for rv, placeholder in inputs.items()},
            z=substitute([scale.z], inputs)[0],
            reach=Reach(density, density.log_density(points).min(), len(points)),
            lacking=tuple(rv.name for rv in model.root.free_RVs if rv not in parameters),
            worth=worth,
            modes=len(modes),
            gap=gap,
            doubts=tuple(doubts),
        )
        return StandIn(log_likelihood, record)

    def _density(self, points: Array, worth: float) -> Hills:
        key = hashlib.sha256(points.tobytes()).digest()
        if key not in self._densities:
            self._densities[key] = fit_density(points, worth)
        return self._densities[key]


def _separate_modes(density: Hills, points: Array) -> list[Array]:
    """The highest draw of each hill that deep valleys part from the others."""
    modes: list[Array] = []
    for log_part in density.log_parts(points):
        top = points[log_part.argmax()]
        lines = (np.linspace(top, other, _POINTS_BETWEEN_MODES) for other in modes)
        if all(deepest_valley(density.log_density(line)) > DEEP_VALLEY for line in lines):
            modes.append(top)
    return modes


def earlier(draws: Any, var_names: str | Sequence[str] | None = None) -> Earlier:
    """Make a source of an earlier fit's posterior, for when its data are not at hand.

    A density is fitted to the draws, and its ratio to the model's prior stands in for the old
    likelihood. So a0 = 1 takes the posterior as the prior, and a0 = 0 forgets it. An a0 in between
    discounts the old data, provided that the earlier fit had the same prior as the model.

    Parameters
    ----------
    draws : InferenceData, DataTree or Dataset
        What ``pm.sample`` returned, or its posterior. It is not changed.
    var_names : str or list of str, optional
        The parameters to borrow for. By default, all those that the draws and the model share.
        Names and coordinates are matched by label.

    Returns
    -------
    Earlier
        For `borrow` or `fit_normalizer`: alone, in a list beside names of data, or in a dict.

    Examples
    --------
    >>> import pymc as pm, pymc_npp as npp
    >>> with pm.Model() as last_year:
    ...     _ = pm.Binomial("y", n=100, p=pm.Beta("p", 1, 1), observed=20)
    >>> idata = npp.sample_posterior(last_year, random_seed=1)
    >>> with pm.Model() as model:
    ...     _ = pm.Binomial("y", n=200, p=pm.Beta("p", 1, 1), observed=30)
    >>> npp.borrow(model, npp.earlier(idata)).free_RVs
    [p, a0]
    """
    posterior = read_posterior(draws)
    return Earlier(posterior, read_names(var_names, posterior))
