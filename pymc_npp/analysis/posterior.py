"""A quantity under each way of using the history, and what the error in C does to it."""

import contextlib

import numpy as np
import pandas as pd

from pymc_npp.analysis.question import Question
from pymc_npp.analysis.sampling import draw_prior, unbounded_parameters
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.convergence import normalized
from pymc_npp.resampling import REPLICATES
from pymc_npp.reweight.finite import InfiniteIntegralError

_FEWEST_PRIOR_DRAWS, _MOST_PRIOR_DRAWS = 4000, 200_000


def summarize_posteriors(study: Study, question: Question) -> tuple[pd.DataFrame, pd.Series | None]:
    """Return the table of estimates, and the shifts that the normalizer's error could cause."""
    ones = np.ones(study.sources)
    study.posterior.cover(np.array([ones, study.posterior.region.lower]))
    draws, mixed = study.posterior_draws()
    summary = question.summary(study, draws)
    is_proper = not study.posterior.region.lower.any()
    ways = {"no borrowing": Weighting.at(draws, 0 * ones)} if is_proper else {}
    ways |= {"borrowing": mixed, "pooling": Weighting.at(draws, ones)}
    table = pd.DataFrame(map(summary.row, ways.values()), index=list(ways))
    if (normalizer := study.borrowing.normalizer) is None:
        return table, None

    bounded = np.where(abs(summary.values) < 1e20, summary.values, 0)
    figures = {f"the mean of {question.quantity.name}": bounded}
    if question.claim is not None and summary.holds is not None:
        figures[f"P({question.claim.text})"] = summary.holds
    by_c = mixed.weights[:, None] * mixed.influence[:, 2 * REPLICATES :]
    shifts = {k: 2 * np.linalg.norm((v - mixed.weights @ v) @ by_c) for k, v in figures.items()}
    # A poor C moves a0 too far for a slope to tell, so each part of its error is tried both ways.
    nodes = study.thinned(study.a0_posterior, draws)
    parts = 2 * normalizer.curve.errors(nodes.values).T
    means = [[normalized(nodes.log_weights + e) @ nodes.values for e in (-p, p)] for p in parts]
    moves = np.linalg.norm(np.abs(means - nodes.mean).max(axis=1), axis=0)
    names = [f"the mean of {name}" for name in study.borrowing.discount.columns]
    return table, pd.Series(shifts | dict(zip(names, moves, strict=True)))


def summarize_prior(study: Study, question: Question, precision: float | None) -> pd.DataFrame:
    """One row, or none if the prior is improper."""
    count = int(np.clip(3 / (precision or 1) ** 2, _FEWEST_PRIOR_DRAWS, _MOST_PRIOR_DRAWS))
    with contextlib.suppress(InfiniteIntegralError):
        if not unbounded_parameters(study.borrowing):
            drawn, weighting = draw_prior(study, question.quantity.graphs, count)
            row = question.summary_of(question.quantity.values(drawn)).row(weighting)
            return pd.DataFrame([row], index=["prior only"])
    return pd.DataFrame()
