"""A quantity under each way of using the history, and what the error in C does to it."""

import numpy as np
import pandas as pd

from pymc_npp.analysis.a0_integral import A0Distribution
from pymc_npp.analysis.prior_draws import draw_prior, unbounded_parameters
from pymc_npp.analysis.sensitivity import Question
from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.convergence import normalized
from pymc_npp.proposals.student import REPLICATES
from pymc_npp.reweight.draws import replicate_influence
from pymc_npp.reweight.finite import InfiniteIntegralError

_PRIOR_DRAWS = 4000
_NODES = 400


def summarize_posteriors(study: Study, question: Question) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the table of estimates, and the shifts that the normalizer's error could cause."""
    rows = {}
    if (prior_row := _prior_row(study, question)) is not None:
        rows["prior only"] = prior_row

    nodes = study.a0_posterior.thinned(_NODES * min(study.sources, 2))
    ones = np.ones(study.sources)
    draws = study.posterior.cover(np.vstack([ones, nodes.mean]))
    summary = question.summary(study, draws)
    figures = {
        f"the mean of {question.quantity.name}": np.where(
            np.abs(summary.values) < 1e20, summary.values, 0
        )
    }
    if question.claim is not None and summary.holds is not None:
        figures[f"P({question.claim.text})"] = summary.holds
    columns = np.column_stack(list(figures.values()))
    parts = draws.by_block(
        nodes.values,
        lambda rows, _, weights: (
            nodes.weights[rows] @ weights,
            weights @ columns,
        ),
    )
    mixed = sum((part[0] for part in parts), start=np.zeros(1))
    given_a0 = np.vstack([part[1] for part in parts])

    if not study.posterior.region.lower.any():
        rows["no borrowing"] = summary.row(draws.weights_at(0 * ones))
    rows["borrowing"] = summary.row(mixed)
    rows["pooling"] = summary.row(draws.weights_at(ones))
    table = pd.DataFrame.from_dict(rows, orient="index")

    normalizer = study.borrowing.normalizer
    if normalizer is None:
        return table, None
    names = [f"the mean of a0[{label}]" for label in study.borrowing.labels or ()] or [
        "the mean of a0"
    ]
    errors = normalizer.curve.errors(nodes.values)
    shifts = _largest_shifts(nodes, errors, np.column_stack([given_a0, nodes.values]))
    return table, pd.Series(shifts, index=[*figures, *names])


def _prior_row(study: Study, question: Question) -> dict[str, float] | None:
    if unbounded_parameters(study.borrowing):
        return None
    try:
        values = question.quantity.values(
            draw_prior(study, question.quantity.graphs, _PRIOR_DRAWS, repeats=5)
        )
    except InfiniteIntegralError:
        return None
    influence = replicate_influence(np.arange(len(values)) % REPLICATES)
    return question.summary_of(values, influence).row(np.full(len(values), 1 / len(values)))


def _largest_shifts(nodes: A0Distribution, errors: Array, given_a0: Array) -> Array:
    """Shift log C by twice each independent component of its error, and combine the effects."""
    log_weights = np.log(nodes.weights + 1e-300)
    shifts = [
        [
            (normalized(log_weights + sign * component) - nodes.weights) @ given_a0
            for sign in (-2, 2)
        ]
        for component in errors.T
    ]
    return np.asarray(np.linalg.norm(np.abs(shifts).max(axis=1), axis=0))
