"""Find the fixed a0 that a rule takes from the current data."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_npp.analysis.conflict import check_conflict
from pymc_npp.analysis.study import studying
from pymc_npp.common import Array, Seed
from pymc_npp.discounts import FromData
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reweight.engine import DEFAULT_MAX_DRAWS
from pymc_npp.reweight.optimum import most_likely_a0
from pymc_npp.verbs.borrow import a0_from_data

_EFFECTIVE_DRAWS = 20_000


def with_a0_from_data(borrowing: Borrowing, seed: Seed, progressbar: bool) -> Borrowing:
    """Find a0 afresh, as an interim analysis must, since the model's came from placeholders."""

    def at(a0: Array) -> Borrowing:
        terms = [replace(t, a0=pt.constant(a0[t.info.source])) for t in borrowing.terms]
        return replace(borrowing, terms=terms)

    pooled = at(np.ones(borrowing.source_count))
    return at(a0_from_data(borrowing.from_data, pooled, seed, progressbar))


@a0_from_data.register
def _from_data(rule: FromData, pooled: Borrowing, seed: Seed, progressbar: bool) -> Array:
    if not pooled.has_current_data:
        raise ValueError(f"An a0 {rule} needs current data, and the model has none. Add them.")
    with studying(pooled, [], "Finding a0", DEFAULT_MAX_DRAWS, seed, progressbar) as study:
        if rule.function is not None:
            table, note = check_conflict(study)
            if table is None or table["p_value"].isna().any():
                reason = note.rpartition("nknown")[2].lstrip(":, ")
                raise ValueError(f"by_conflict has no p-value to go by: {reason} Use another a0.")
            return np.array([rule.a0_at(p_value) for p_value in table["p_value"]])
        if study.posterior.region.lower.any():
            raise ValueError(
                "The current data alone do not determine the posterior, so they are equally likely "
                "at every a0, and empirical Bayes has no meaning. Use another a0."
            )
        assert rule.normalizer is not None
        curve, lowest = rule.normalizer.curve, rule.normalizer.a0_min
        draws = study.posterior.cover(np.outer([lowest, 0.05, 0.3, 1], np.ones(study.sources)))
        for _ in range(2):
            a0 = most_likely_a0(draws.log_weights, draws.log_likelihood.T, curve.log_c, lowest)
            study.posterior.change_goal(least_ess=_EFFECTIVE_DRAWS)
            draws = study.posterior.cover(a0[None])
        return most_likely_a0(draws.log_weights, draws.log_likelihood.T, curve.log_c, lowest)
