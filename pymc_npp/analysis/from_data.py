"""Find the fixed a0 that a rule takes from the current data."""

import numpy as np

from pymc_npp.analysis.conflict import conflict_tests
from pymc_npp.analysis.likelihood_ratio import p_values
from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Seed
from pymc_npp.model.reading.discount import Evidence
from pymc_npp.model.reading.power_model import Borrowing

_EFFECTIVE_DRAWS = 20_000
_ROUNDS = 3  # each chooses a0, from a pool that covers the last choice


def with_a0_from_data(borrowing: Borrowing, seed: Seed, progressbar: bool) -> Borrowing:
    rule = borrowing.discount
    ones = np.ones(borrowing.source_count)
    if not borrowing.has_current_data:
        raise ValueError(f"An a0 {rule} needs current data, and the model has none. Add them.")
    with studying(borrowing.at(ones), "Finding a0", DEFAULT_MAX_DRAWS, seed, progressbar) as study:
        return borrowing.at(chosen_a0(study))


def chosen_a0(study: Study, effective_draws: float = _EFFECTIVE_DRAWS) -> Array:
    rule = study.borrowing.discount
    if rule.normalizer is None:
        return rule.choose(Evidence(lambda: p_values(conflict_tests(study))))
    if study.posterior.region.lower.any():
        raise ValueError(
            "The current data alone do not determine the posterior, so they are equally likely "
            f"at every a0, and an a0 {rule} has no meaning. Use another a0."
        )
    a0 = np.outer([rule.normalizer.a0_min, 0.05, 0.3, 1], np.ones(study.sources))
    for _ in range(_ROUNDS):
        draws = study.posterior.cover(np.atleast_2d(a0))
        # A rule takes a batch of trials, and this is a batch of one.
        evidence = Evidence(
            log_weights=draws.log_weights[None], log_likelihood=draws.log_likelihood.T[None]
        )
        [a0] = rule.choose(evidence)
        if study.posterior.goal.least_ess < effective_draws:
            study.posterior.change_goal(least_ess=effective_draws)
    return a0
