"""Summaries of the current data, beside what the posterior predicts for them."""

import numpy as np
import pandas as pd

from pymc_npp.analysis.heavy_tails import supported_moments
from pymc_npp.analysis.study import Study
from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.running import Forward, value_of
from pymc_npp.model.graphs.tools import substitute
from pymc_npp.model.reading.observed import Observation
from pymc_npp.model.reading.patients import is_grouped

_REPLICATES = 400
_FEWEST_REPLICATES = 100
_MOST_VALUES = 4_000_000  # drawn for one variable, over all its replicates
_MOST_TOTALS = 12  # that are shown one by one
_BULK = (0.025, 0.975)
# The sd of fewer rows, with their mean, would give them away.
_FEWEST_ROWS_FOR_SD = 5


def _statistics(found: Observation, values: Array, present: Array) -> dict[str, float]:
    """Totals are shown as they are; patients' rows only as a mean and an sd."""
    kept = values[present].astype(float)
    if kept.size == 1:
        return {found.name: kept.item()}
    if is_grouped(found) and kept.size <= _MOST_TOTALS:
        return {f"{found.name}[{index}]": value for index, value in enumerate(kept)}
    spread = {f"sd of {found.name}": kept.std()} if kept.size >= _FEWEST_ROWS_FOR_SD else {}
    return {f"mean of {found.name}": kept.mean(), **spread}


def predict_current_data(study: Study, interval: float) -> pd.DataFrame | None:
    """None if no current variable can be drawn from, as a Potential cannot."""
    prior, rng = study.full_prior, study.rng
    pool, weighting = study.posterior_draws()
    points = rng.choice(pool.points, _REPLICATES, p=weighting.weights)
    by_parameter = prior.space.evaluator(prior.parameters)(points)
    by_replicate = list(zip(*by_parameter, strict=True))
    rows = {}
    drawable = [found for found in study.borrowing.observations if found.dist is not None]
    for found in drawable:
        # The other outcomes are held at their data, as they are in the likelihood.
        others = {each.dist: each.data for each in drawable if each is not found}
        graphs = substitute([found.dist], {p: p for p in prior.parameters} | others)
        forward = Forward(prior.parameters, graphs)
        data = value_of(found.data)
        present = ~np.isnan(data.astype(float))
        if found.dist_rows is not None:
            present[np.setdiff1d(np.arange(len(data)), found.dist_rows)] = False
        count = int(np.clip(_MOST_VALUES // data.size, _FEWEST_REPLICATES, _REPLICATES))
        try:
            drawn = (forward.draw(values, rng)[0] for values in by_replicate[:count])
            predicted = pd.DataFrame(_statistics(found, each, present) for each in drawn)
        except (NotImplementedError, ValueError):
            continue
        for name, value in _statistics(found, data, present).items():
            rows[name] = {"observed": value, **_summary(predicted[name].to_numpy(), interval)}
    return pd.DataFrame.from_dict(rows, orient="index") if rows else None


def _summary(predicted: Array, interval: float) -> dict[str, float]:
    """The mean and the interval of independent draws, with their errors."""
    count = len(predicted)
    tail = (1 - interval) / 2
    lower, upper = np.quantile(predicted, [tail, 1 - tail])
    row = {"predicted": predicted.mean(), "lower": lower, "upper": upper}
    row["predicted_mcse"] = predicted.std() / np.sqrt(count)
    distances = abs(predicted - np.median(predicted))
    width = np.ptp(np.quantile(predicted, _BULK))
    # A count that is nearly always 0 has no width, and no heavy tail either.
    if width and not supported_moments(distances, np.full(count, 1 / count), width):
        row["predicted"] = row["predicted_mcse"] = np.nan
    # Two binomial errors either side of a level span four errors of its quantile.
    margin = 2 * np.sqrt(tail * (1 - tail) / count)
    for name, level in (("lower", tail), ("upper", 1 - tail)):
        around = np.quantile(predicted, np.clip([level - margin, level + margin], 0, 1))
        row[f"{name}_mcse"] = np.ptp(around) / 4
    return row
