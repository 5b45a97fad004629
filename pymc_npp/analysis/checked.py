"""Set the analysis, and log C, beside what plain PyMC gives."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_npp.analysis.crosscheck.history import NormalizerCheck, slope_of
from pymc_npp.analysis.crosscheck.nuts import Job, Run, run_jobs, starts_of
from pymc_npp.analysis.crosscheck.rows import (
    Figure,
    Row,
    chance_of,
    confirmed,
    mean_of,
    precise_mean_of,
)
from pymc_npp.analysis.limits import read_max_draws
from pymc_npp.analysis.quantity import Quantity, posterior_variables
from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study, studying
from pymc_npp.basics.arguments import require_executor
from pymc_npp.basics.digits import percent
from pymc_npp.basics.process import public_call
from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Graph, Model, Roles, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.results.cross_check import CrossCheck

_MOST_PARAMETERS = 6
_A0_ERROR = 0.02  # in posterior sds: that of integrating over a0


def concluded(table: pd.DataFrame) -> CrossCheck:
    result = CrossCheck(table)
    for problem in result.problems:
        warn_accuracy(problem)
    return result


def normalizer_checks(borrowing: Borrowing) -> list[NormalizerCheck]:
    normalizer = borrowing.discount.normalizer
    return [] if normalizer is None else [NormalizerCheck(borrowing.history, normalizer)]


class AnalysisCheck:
    """Without a question, it checks some parameters that the history bears on."""

    def __init__(self, borrowing: Borrowing, question: Question | None = None) -> None:
        self._borrowing, model = borrowing, borrowing.model
        self.questions = [question] if question else _some_parameters(borrowing)
        self.graphs = [graph for each in self.questions for graph in each.quantity.graphs]
        a0 = pt.as_tensor(borrowing.fixed) if borrowing.a0 is None else borrowing.a0
        outputs = [pt.flatten(a0), pt.stack(borrowing.history.log_likelihoods), *self.graphs]
        self._shapes = [(borrowing.source_count,)] * 2 + [shape_of(model, g) for g in self.graphs]
        # Without current data, a random a0 leaves only the funnel that the prior is.
        self._normalizers, self._jobs = normalizer_checks(borrowing), list[Job]()
        if borrowing.has_current_data or borrowing.a0 is None:
            starts, logp = starts_of(model, model.free_RVs), model.logp()
            self._jobs.append(Job.of(starts, logp, model.replace_rvs_by_values(outputs)))

    def table(self, study: Study, executor: Executor | None) -> pd.DataFrame:
        return confirmed(lambda draws: self._rows(study, executor, draws))

    def _rows(self, study: Study, executor: Executor | None, draws: int) -> list[Row]:
        jobs = [*(each.job for each in self._normalizers), *self._jobs]
        rng = np.random.default_rng([study.seed, draws])
        runs = run_jobs(jobs, draws, rng, executor, study.report)
        rows = [row for each in self._normalizers for row in each.rows(runs[0])]
        return rows + (self._posterior_rows(study, runs[-1][0]) if self._jobs else [])

    def _posterior_rows(self, study: Study, run: Run) -> list[Row]:
        if np.isnan(run.points).all():
            return [Row("the posterior", Figure(np.nan, 0), Figure(np.nan, 0), run.doubt)]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        a0, history, *columns = np.split(run.outputs, ends[:-1], axis=2)
        drawn = iter(c.reshape(-1, *s) for c, s in zip(columns, self._shapes[2:], strict=True))
        draws, weighting = study.posterior_draws()
        # NUTS has the same C, so its error excuses no difference.
        weights = weighting._replace(influence=weighting.influence[:, : 2 * REPLICATES])
        found = self._a0_rows(study, a0, history, run)
        for question in self.questions:
            quantity, ours = question.quantity, question.summary(study, draws).row(weights)
            values = quantity.values([next(drawn) for _ in quantity.graphs]).reshape(a0.shape[:2])
            # NUTS has no error for a mean unless the quantity has an sd.
            if np.isfinite(ours["sd"]):
                mean = Figure(ours["mean"], ours["mean_mcse"])
                found.append((f"posterior mean of {quantity.name}", mean, mean_of(values)))
            if len(np.unique(values)) > values.size / 10:
                if question.is_ratio or np.isnan(ours["sd"]):
                    half = Figure(0.5, 0.5 / np.sqrt(ours["ess"]))
                    below = chance_of(values <= ours["median"], 0.5)
                    found.append((f"mass below the median of {quantity.name}", half, below))
                level = question.interval
                inside = (ours["lower"] <= values) & (values <= ours["upper"])
                mass = Figure(level, np.sqrt(level * (1 - level) / ours["ess"]))
                check = f"mass of the {percent(level)} interval of {quantity.name}"
                found.append((check, mass, chance_of(inside, level)))
            if question.claim is not None:
                chance = Figure(ours["probability"], ours["probability_mcse"])
                holds = question.claim.holds(values.ravel()).reshape(values.shape)
                found.append((f"P({question.claim.text})", chance, chance_of(holds, chance.value)))
        return [Row(*each, run.doubt) for each in found]

    def _a0_rows(
        self, study: Study, a0: Array, history: Array, run: Run
    ) -> list[tuple[str, Figure, Figure]]:
        borrowing, nodes, found = self._borrowing, study.a0_posterior, []
        normalizer = None if borrowing.a0 is not None else borrowing.discount.normalizer
        for source, name in enumerate(borrowing.discount.columns):
            mean = nodes.mean[source]
            if (sd := np.sqrt(nodes.weights @ (nodes.values[:, source] - mean) ** 2)) > 1e-9:
                ours = Figure(mean, _A0_ERROR * sd + 1 / a0[..., 0].size)
                found.append((f"posterior mean of {name}", ours, mean_of(a0[..., source])))
            elif normalizer is not None and max(normalizer.a0_min, 0.01) < mean < 1:
                # Where the evidence peaks, its slope, E[l] less that of log C, is 0.
                ours = slope_of(normalizer, nodes.mean, source)
                theirs = precise_mean_of(history[..., source], run)
                found.append((f"mean log likelihood at the best {name}", ours, theirs))
        return found


def _some_parameters(borrowing: Borrowing) -> list[Question]:
    model = borrowing.model
    variables = posterior_variables(model, without=borrowing.discount_variables)
    needed = needed_parameters(model, [borrowing.current, *borrowing.history.log_likelihoods])
    variables = [v for v in variables if set(needed_parameters(model, [v])) <= set(needed)]
    shapes = [shape_of(model, variable) for variable in variables]
    # The first entry of every variable comes before the second of any.
    entries = sorted(
        (number, position, index)
        for position, shape in enumerate(shapes)
        for number, index in zip(range(_MOST_PARAMETERS), np.ndindex(shape), strict=False)
    )

    def question(variable: Graph, index: tuple[int, ...]) -> Question:
        name = variable.name + (str(list(index)) if index else "")
        graph = variable[index] if index else variable
        return Question(Quantity(name, [graph], lambda draws: draws[0]), None, 0.95, 0.95)

    return [question(variables[k], index) for _, k, index in entries[:_MOST_PARAMETERS]]


@public_call
def cross_check(
    model: Model,
    *,
    executor: Executor | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CrossCheck:
    """Check log C and the posterior by plain PyMC, with none of this package's estimators.

    Parameters
    ----------
    model : pm.Model
        From `borrow`, or written with `power_likelihood`.
    executor : concurrent.futures.Executor, optional
        Runs NUTS in other processes. The table is the same either way.
    name, potentials, max_draws, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    CrossCheck

    Warns
    -----
    AccuracyWarning
        If a check fails or is inconclusive.

    Examples
    --------
    >>> <borrowing>
    >>> npp.cross_check(borrowing, random_seed=1).passed
    True
    """
    require_executor(executor)
    max_draws = read_max_draws(max_draws)
    borrowing = checked_borrowing(model, name, potentials)
    check = AnalysisCheck(borrowing)
    with studying(
        borrowing, "Cross-check", max_draws, random_seed, progressbar, check.graphs
    ) as study:
        return concluded(check.table(study, executor))
