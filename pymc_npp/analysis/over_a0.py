"""The posterior at every fixed a0, or at every weight of a robust mixture."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_npp.analysis.a0_densities import a0_densities
from pymc_npp.analysis.curve import Sensitivity, traced, with_tipping
from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.basics.convergence import normalized
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.discount import Labels
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.results.a0_densities import A0Densities

_WEIGHT_NODES = 1024
_DEFAULT_LEVELS = np.unique(np.r_[0.001, 0.003, 0.01, 0.025, np.arange(21) / 20])
_DEFAULT_WEIGHTS = np.arange(21) / 20
# A tipping point is first bracketed between two of these.
_SEARCH_LEVELS = np.unique(np.r_[np.geomspace(1e-6, 0.02, 25), np.arange(51) / 50])
_MOST_NAMED = 6  # sources, in a note


def trace_weight(
    study: Study, question: Question, levels: Array | None, source: Hashable | None
) -> Sensitivity:
    """The posterior as the prior weight of one source, or of all, goes from 0 to 1."""
    draws, weigh = _along_weight(study, source)
    summary = question.summary(study, draws)
    rows = []
    for level in _DEFAULT_WEIGHTS if levels is None else levels:
        weighting, posterior_weight, error = weigh(level)
        row = {"weight": level, "posterior_weight": posterior_weight, **summary.row(weighting)}
        rows.append(row | {"posterior_weight_mcse": error})
    search = np.unique(np.r_[_SEARCH_LEVELS, 1 - _SEARCH_LEVELS].round(9))
    result = traced(study, question, pd.DataFrame(rows), source, A0Densities(study.a0_prior))
    return with_tipping(result, lambda at: summary.probabilities(weigh(at)[0]), search)


def trace_sensitivity(
    study: Study, question: Question, levels: Array | None, source: Hashable | None
) -> Sensitivity:
    """The posterior as one source's a0, or every a0, moves. Any other is held at its mean."""
    labels, a0_posterior = study.borrowing.labels, study.a0_posterior
    moving = np.array([source is None or label == source for label in labels or [None]])
    lowest = study.posterior.region.lower[moving].max()
    if levels is None:
        levels = np.unique(_DEFAULT_LEVELS.clip(min=lowest))
    elif levels.min() < lowest:
        raise ValueError(
            f"Without borrowing this posterior is improper. Keep a0 at {lowest:g} or more."
        )

    def path(level: Any) -> Array:
        return np.where(moving, np.asarray(level)[..., None], a0_posterior.mean)

    search = np.unique(_SEARCH_LEVELS.clip(min=lowest))
    study.smallest_asked = levels[levels > 0].min(initial=study.smallest_asked)
    served = search[search >= study.smallest_asked][::3]
    draws = study.posterior.cover(path(np.concatenate([levels, served])))
    summary = question.summary(study, draws)
    rows = ({"a0": level, **summary.row(Weighting.at(draws, path(level)))} for level in levels)
    table = pd.DataFrame(rows)

    if question.claim is not None:
        # The smallest a0 are costly, so they are searched only if the decision turns among them.
        ends = [summary.probabilities(Weighting.at(draws, path(a0))) for a0 in (lowest, served[0])]
        is_met = [(chances >= question.thresholds).all() for chances, _ in ends]
        if is_met[0] != is_met[1]:
            study.smallest_asked = search[1]
            draws = study.posterior.cover(path(search[::3]))
            summary = question.summary(study, draws)
        else:
            search = np.unique(np.r_[lowest, search[search >= study.smallest_asked]])
    result = traced(study, question, table, source, a0_densities(study))
    sources = zip(labels or [None], a0_posterior.mean.tolist(), moving, strict=True)
    held = {label: mean for label, mean, moves in sources if not moves}
    result = replace(result, held=held, conclusion=_what_moves(labels, source, held))
    weigh = partial(Weighting.at, draws)
    return with_tipping(result, lambda at: summary.probabilities(weigh(path(at))), search)


def _what_moves(labels: Labels, source: Hashable | None, held: dict[Any, float]) -> str:
    if labels and len(labels) > 1 and source is None:
        return "All sources move together."
    if not held:
        return ""
    values = ", ".join(f"{label} = {value:.2g}" for label, value in held.items())
    if len(held) > _MOST_NAMED:
        values = "the values in .held"
    return f"Only {source} moves; the others are held at {values}."


def _along_weight(
    study: Study, source: Hashable | None
) -> tuple[WeightedDraws, Callable[[float], tuple[Weighting, float, float]]]:
    """Return draws, and a function from the weight to their weighting and the posterior weight.

    That weight comes with its error. The posterior is a mixture over how many of the moving
    sources are informative.
    """
    discount, normalizer = study.borrowing.discount, study.borrowing.normalizer
    moving = np.array([source in (None, label) for label in discount.labels or [None]])
    own = discount.weights
    if own is not None:
        moving &= ~np.isnan(own)
    if own is None or normalizer is None or not moving.any():
        raise ValueError(
            "over='weight' needs a robust mixture. Borrow with a0=npp.discounts.robust(weight)."
        )
    # Under even weights, a set of informative sources has the same prior chance as any other.
    even = discount.with_weights(np.where(moving, 0.5, own))
    nodes = even.integrator()(study.rng, int(_WEIGHT_NODES * study.effort), None)
    total = moving.sum()
    informative = np.arange(total + 1)
    counts = np.asarray(nodes.informative)[:, moving].sum(axis=1)
    groups = [nodes.take(counts == count) for count in informative]
    draws = study.posterior.cover(np.vstack([*(g.mean for g in groups), nodes.typical(16)]))
    curve = normalizer.curve
    parts = [
        Weighting.over(draws, g, curve.log_c(g.values), curve.errors(g.values)) for g in groups
    ]
    by_count = np.array([part.weights for part in parts])
    influence = np.stack([part.influence for part in parts], axis=1)
    errors_of_totals = np.array([part.weights @ part.influence for part in parts])

    def weigh(weight: float) -> tuple[Weighting, float, float]:
        vague = total - informative
        log_prior = special.xlogy(informative, weight) + special.xlogy(vague, 1 - weight)
        shares = normalized(log_prior + [part.log_total for part in parts])
        weights = shares @ by_count
        # The share of each draw's weight that comes from each count.
        origin = (shares[:, None] * by_count / (weights + 1e-300)).T.astype(influence.dtype)
        posterior = shares @ informative / total
        error = np.linalg.norm((shares * (informative / total - posterior)) @ errors_of_totals)
        return Weighting(weights, (origin[:, None] @ influence)[:, 0]), posterior, float(error)

    return draws, weigh
