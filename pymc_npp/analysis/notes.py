"""The sections that a model's author added to its report, and the draws that they may ask for."""

from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from pytensor.graph.traversal import ancestors

from pymc_npp.analysis.heavy_tails import supported_moments
from pymc_npp.analysis.quantity import DatasetLayout
from pymc_npp.analysis.study import Study
from pymc_npp.basics.arguments import draw_seed, listed
from pymc_npp.basics.convergence import weight_ess
from pymc_npp.basics.draws import quantile_table
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.tools import substitute
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.results.chapters import CHAPTERS, Picture, Section
from pymc_npp.results.display import element_names

_DRAWS = 2000
_DRAWS_OF_A_DATASET = 400
_DRAWS_GIVEN_HISTORY = 1500
_MOST_ELEMENTS = 30  # of a parameter that is listed


class SideDraws:
    """Posterior draws with equal weights, for the figures beside the quantity that was asked."""

    def __init__(self, study: Study, interval: float) -> None:
        self._study, self._interval = study, interval
        self._model = study.borrowing.model

    @cached_property
    def _sample(self) -> tuple[Array, float]:
        """The points, in random order, and the number of independent ones that they are worth."""
        rng = self._study.rng
        pool, weighting = self._study.posterior_draws()
        picked = rng.permutation(systematic(weighting.weights, _DRAWS, rng.random()))
        return pool.points[picked], 1 / (1 / _DRAWS + 1 / weight_ess(weighting.weights))

    def evaluate(self, graphs: Sequence[Graph], count: int = _DRAWS) -> list[Array]:
        """The graphs may be from before `borrow` made its copy, so variables go by their names."""
        inputs = {each.name: each for each in [*self._model.free_RVs, *self._model.data_vars]}
        own = {each: inputs[each.name] for each in ancestors(graphs) if each.name in inputs}
        space = self._study.full_prior.space
        # On so few points, PyTensor's rewrites would take longer than all that they save.
        evaluate = Evaluator(space.x, [], space.express(substitute(graphs, own)), as_given=True)
        return evaluate(self._sample[0][:count].astype(float))

    def estimates_of(self, names: Sequence[str]) -> dict[str, pd.DataFrame]:
        """A table of each variable, with a row for each of its elements."""
        variables = [self._model[name] for name in names]
        dataset = DatasetLayout(self._model, variables).dataset(self.evaluate(variables))
        return {name: self._table(dataset[name]) for name in names}

    def _table(self, variable: xr.DataArray) -> pd.DataFrame:
        draws, worth = variable.to_numpy()[0].reshape(_DRAWS, -1), self._sample[1]
        table = quantile_table(draws, self._interval, worth)
        with np.errstate(all="ignore"):
            moments = [_moments(column, worth) for column in draws.T]
        table = pd.concat([pd.DataFrame(moments), table], axis=1)
        if dims := variable.dims[2:]:
            labels = [variable.get_index(dim) for dim in dims]
            table.index = pd.MultiIndex.from_product(labels, names=dims)
        return table

    def parameters(self) -> pd.DataFrame:
        """Those that the data bear on, but for any with many elements."""
        parameters = self._study.full_prior.parameters
        names = [p.name for p in parameters if np.prod(shape_of(self._model, p)) <= _MOST_ELEMENTS]
        if not names:
            return pd.DataFrame()
        tables = self.estimates_of(names)
        labels = [label for name, table in tables.items() for label in element_names(name, table)]
        return pd.concat(tables.values()).set_axis(pd.Index(labels, name="parameter"))

    def dataset(self) -> xr.Dataset:
        parameters = self._study.full_prior.parameters
        drawn = self.evaluate(parameters, _DRAWS_OF_A_DATASET)
        return DatasetLayout(self._model, parameters).dataset(drawn)

    def given_history(self, names: Sequence[str]) -> xr.Dataset:
        """Draws of some variables at a0 = 1, without the current data."""
        study = self._study
        variables = [self._model[name] for name in names]
        prior, target = study.target_of(study.borrowing.prior_over(variables))
        ones = np.ones(study.sources)
        # The pool is large enough for them to be nearly independent.
        explorer = study.explore("the history", target, ones, ones, 6 * _DRAWS_GIVEN_HISTORY)
        pool = explorer.cover(ones[None])
        picked = systematic(pool.weights_at(ones), _DRAWS_GIVEN_HISTORY, study.rng.random())
        values = prior.space.evaluator(variables)(pool.points[picked])
        return DatasetLayout(self._model, variables).dataset(values)


def _moments(draws: Array, worth: float) -> dict[str, float]:
    """NaN for any that the tails are too heavy for."""
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    weights = np.full(len(draws), 1 / len(draws))
    supported = supported_moments(abs(draws - middle), weights, high - low)
    figures = dict.fromkeys(["mean", "sd", "mean_mcse", "sd_mcse"], np.nan)
    if supported >= 1:
        figures |= {"mean": draws.mean(), "mean_mcse": draws.std() / np.sqrt(worth)}
    if supported >= 2:
        spread = ((draws - draws.mean()) ** 2).std() / (2 * draws.std() + 1e-300)
        figures |= {"sd": draws.std(), "sd_mcse": spread / np.sqrt(worth)}
    return figures


def written_notes(study: Study, draws: SideDraws, **asked: Any) -> list[Section]:
    """A note that is a function is given `asked`, the draws and a seed."""
    notes = annotations_of(study.borrowing.model).notes
    if any(callable(parts) for _, parts in notes):
        asked["posterior"] = draws.dataset()
        asked["given_history"] = draws.given_history
        asked["estimates_of"] = draws.estimates_of
        asked["evaluate"] = draws.evaluate
    written = {}
    for key, given in notes:
        place, title = key if isinstance(key, tuple) else ("question", str(key))
        if place not in CHAPTERS:
            raise ValueError(f"A note's place is one of {listed(CHAPTERS)}, not {place!r}.")
        parts = given
        if callable(given):
            parts = given(SimpleNamespace(random_seed=draw_seed(study.rng), **asked))
        parts = list(parts) if isinstance(parts, list | tuple) else [parts]
        if not all(isinstance(part, str | pd.DataFrame | Figure | Picture) for part in parts):
            raise TypeError(f"The note {title!r} must be a list of texts, DataFrames and Figures.")
        written[title] = Section(place, title, parts)
    return list(written.values())
