"""Do the current data contradict a source?

Pooling makes both data sets fit worse than each does alone. For normal likelihoods that share d
parameters, the rise in their mean deviances, plus d, is the likelihood-ratio statistic, and so is
chi-squared on d degrees of freedom when the studies agree. Twice the variance of a log likelihood
counts the parameters that it informs, which gives d for any model.
"""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.reading.density import Density
from pymc_npp.reading.families import make_target
from pymc_npp.reweight.finite import InfiniteIntegralError

LEVEL = 0.05


def _fit(log_likelihood: Array, weights: Array) -> Array:
    """Return the mean deviance and the number of parameters informed."""
    used = weights > 1e-14
    mean = weights[used] @ log_likelihood[used]
    return np.array([-2 * mean, 2 * weights[used] @ (log_likelihood[used] - mean) ** 2])


def check_conflict(study: Study) -> pd.DataFrame | None:
    """Test each source, or return None if some data set alone leaves the posterior improper."""
    if study.posterior.region.lower.any() or not study.borrowing.has_current_data:
        return None
    alone, ones = np.eye(study.sources), np.ones(study.sources)
    try:
        history = study.explore(make_target(study.borrowing.history, study.rng), ones, ones).cover(
            alone
        )
    except InfiniteIntegralError:
        return None
    draws = study.posterior.cover(np.vstack([alone, 0 * ones]))
    current = Density(study.full_prior.space, [study.borrowing.current]).evaluate(draws.points)[0][
        :, 0
    ]
    current_fit = _fit(current, draws.weights_at(0 * ones))

    rows = []
    for source, a0 in enumerate(alone):
        apart = current_fit + _fit(history.log_likelihood[:, source], history.weights_at(a0))
        pooled = _fit(current + draws.log_likelihood[:, source], draws.weights_at(a0))
        shared = apart[1] - pooled[1]
        statistic = max(pooled[0] - apart[0] + shared, 0.0)
        # Below one degree of freedom, the tail would hang on Monte Carlo error.
        p_value = stats.chi2.sf(statistic, max(shared, 1.0))
        rows.append(
            {
                "statistic": statistic,
                "df": max(shared, 1.0),
                "p_value": p_value,
                "conflict": p_value < LEVEL,
            }
        )
    return pd.DataFrame(rows)
