"""The sections that a model's author added to its report."""

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pymc_npp.analysis.quantity import DatasetLayout
from pymc_npp.analysis.sampling import draw_posterior
from pymc_npp.analysis.study import Study
from pymc_npp.basics.arguments import draw_seed
from pymc_npp.basics.resampling import systematic
from pymc_npp.model.reading.annotations import annotations_of

_DRAWS = 400
_DRAWS_GIVEN_HISTORY = 1500


def written_notes(study: Study, **asked: Any) -> dict[str, list[Any]]:
    """A note that is a function is given `asked`, some posterior draws and a seed."""
    model, parameters = study.borrowing.model, study.full_prior.parameters
    notes = annotations_of(model).notes
    if any(callable(parts) for _, parts in notes):
        drawn, _ = draw_posterior(study, parameters, _DRAWS, least_ess=0)
        asked["posterior"] = DatasetLayout(model, parameters).dataset(drawn)
        asked["given_history"] = partial(_given_history, study)
    written = {}
    for title, given in notes:
        parts = given
        if callable(given):
            parts = given(SimpleNamespace(random_seed=draw_seed(study.rng), **asked))
        parts = list(parts) if isinstance(parts, list | tuple) else [parts]
        if not all(isinstance(part, str | pd.DataFrame | Figure) for part in parts):
            raise TypeError(f"The note {title!r} must be a list of texts, DataFrames and Figures.")
        written[str(title)] = parts
    return {title: parts for title, parts in written.items() if parts}


def _given_history(study: Study, names: Sequence[str]) -> xr.Dataset:
    """Draws of some variables at a0 = 1, without the current data. They are nearly independent."""
    model = study.borrowing.model
    variables = [model[name] for name in names]
    prior, target = study.target_of(study.borrowing.prior_over(variables))
    ones = np.ones(study.sources)
    explorer = study.explore("the history", target, ones, ones, 6 * _DRAWS_GIVEN_HISTORY)
    pool = explorer.cover(ones[None])
    picked = systematic(pool.weights_at(ones), _DRAWS_GIVEN_HISTORY, study.rng.random())
    values = prior.space.evaluator(variables)(pool.points[picked])
    return DatasetLayout(model, variables).dataset(values)
