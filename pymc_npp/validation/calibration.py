"""Simulation-based calibration (Talts et al., 2018) of the path from `borrow` to the posterior.

a0 is drawn from its prior, and the parameters by NUTS at that fixed a0, which needs no C. PyMC
draws the current data from them. If the borrowing model is right, each true value then has a
uniform rank among the draws from that model's posterior. A parameter's rank is also uniform among
draws from the prior, so the current log likelihood is ranked too: that catches a posterior which
ignores the data (Modrák et al., 2025).
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from pymc_npp.analysis.crosscheck.history import power_prior_job
from pymc_npp.analysis.crosscheck.nuts import Job, Run, Setting
from pymc_npp.analysis.crosscheck.trials import forward_function, refit_job
from pymc_npp.basics.arguments import draw_seed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.borrowing.borrow import borrow
from pymc_npp.model.graphs.densities import log_density
from pymc_npp.model.reading.power_model import Borrowing, read_borrowing
from pymc_npp.validation.models import MODELS

LEVEL = 0.01  # for all the tests together
_KEPT = 49  # draws from each posterior, which make 50 ranks
_THINNING = 8
_BINS = 10
_PRIOR_DRAWS = 10  # of which the last is taken as the truth
_A0_PRIOR = (2.0, 2.0)
_RANKED = ("the parameter", "the likelihood", "a0")


def calibrate(name: str, replications: int, seed: int) -> pd.DataFrame:
    """Return a row with the p-value for the ranks of each quantity, in the model of this name.

    The first model gets a second row, for an analysis without C. That one should fail.
    """
    rng = np.random.default_rng([seed, *name.encode()])
    with pm.Model(model=None) as plain:
        sources = MODELS[name](rng)
    model = borrow(plain, sources, a0=pm.Beta.dist(*_A0_PRIOR), random_seed=seed, progressbar=False)
    borrowing = read_borrowing(model)
    a0 = rng.beta(*_A0_PRIOR, (replications, borrowing.source_count))
    truths, data = _from_the_prior(borrowing, a0, rng)
    jobs = {name: _posterior_job(borrowing, data)}
    if name == next(iter(MODELS)):
        assert borrowing.normalizer is not None
        with model:
            pm.Potential("undone", borrowing.normalizer.expression(borrowing.a0))
        unnormalized = read_borrowing(model, potentials={"undone": "prior"})
        jobs[f"{name}, unnormalized"] = _posterior_job(unnormalized, data)
    rows = []
    for label, job in jobs.items():
        runs = [_one_chain(job, setting, _KEPT * _THINNING, rng) for setting in job.settings]
        draws = np.array([run.outputs[0, ::_THINNING, : len(_RANKED)] for run in runs])
        ranks = (draws < truths[:, None]).sum(axis=1)  # (replication, quantity)
        row: dict[str, object] = {"model": label, "normalized": label == name}
        for quantity, its_ranks in zip(_RANKED, ranks.T, strict=True):
            row[f"p for {quantity}"] = _uniformity(its_ranks)
        rows.append(row | {"divergent fits": sum(bool(run.doubt) for run in runs)})
    return pd.DataFrame(rows).set_index("model")


def _ranked(model: Model) -> list[Graph]:
    """The parameter in focus, and the log likelihood of the current data."""
    return [model["focus"], log_density(model["new"], model["new"], model.basic_RVs).sum()]


def _one_chain(job: Job, setting: Setting, draws: int, rng: np.random.Generator) -> Run:
    return job.run(setting, draw_seed(rng), chains=1, draws=draws)


def _from_the_prior(
    borrowing: Borrowing, a0: Array, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """Return the true values that are ranked in each replication, and its current data."""
    model, parameters = borrowing.model, borrowing.history.parameters
    job = power_prior_job(borrowing.history, [[each, each] for each in a0])
    # Effects that only the current study has are drawn with its data.
    draw = forward_function(parameters, [*_ranked(model), model["new"]], draw_seed(rng))
    shapes = [tuple(rv.shape.eval(mode="FAST_COMPILE")) for rv in parameters]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    # The job's outputs are each source's a0, then its log likelihood, and then the parameters.
    first_parameter = 2 * borrowing.source_count
    truths, data = [], []
    for setting, its_a0 in zip(job.settings, a0, strict=True):
        flat = _one_chain(job, setting, _PRIOR_DRAWS, rng).outputs[0, -1, first_parameter:]
        values = list(map(np.reshape, np.split(flat, ends[:-1]), shapes))
        focus, log_likelihood, outcomes = draw(values)
        truths.append([focus, log_likelihood, its_a0[0]])
        data.append(outcomes)
    return np.array(truths, dtype=float), data


def _posterior_job(borrowing: Borrowing, data: list[Array]) -> Job:
    trials = [({"new": each}, {"new": np.array(True)}) for each in data]
    unused = [np.zeros(borrowing.source_count)] * len(data)
    return refit_job(borrowing, [*_ranked(borrowing.model), borrowing.a0], trials, unused)


def _uniformity(ranks: Array) -> float:
    """The p-value of Pearson's test, on ranks from 0 to the number of draws kept."""
    return float(stats.chisquare(np.bincount(ranks * _BINS // (_KEPT + 1), minlength=_BINS)).pvalue)


def judged(table: pd.DataFrame) -> pd.DataFrame:
    """Add the verdicts, by Bonferroni's bound. The unnormalized prior is expected to fail."""
    p_values = table.filter(like="p for")
    test_count = p_values[table["normalized"]].size
    is_uniform = p_values.min(axis=1) > LEVEL / test_count
    found = {"uniform": is_uniform, "as expected": is_uniform == table["normalized"]}
    return table.drop(columns="normalized").assign(**found)
