"""Set the analysis, and log C, beside what plain PyMC gives."""

from collections.abc import Iterator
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
    """Make the result, and warn unless every row passed."""
    result = CrossCheck(table)
    for problem in result.problems:
        warn_accuracy(problem)
    return result


def normalizer_checks(borrowing: Borrowing) -> list[NormalizerCheck]:
    normalizer = borrowing.discount.normalizer
    return [] if normalizer is None else [NormalizerCheck(borrowing.history, normalizer)]


class AnalysisCheck:
    """Checks the answer to a question or, without one, some parameters that the data bear on."""

    def __init__(self, borrowing: Borrowing, question: Question | None = None) -> None:
        self._borrowing = borrowing
        model = borrowing.model
        self.questions = [question] if question else _some_parameters(borrowing)
        self.graphs = [graph for each in self.questions for graph in each.quantity.graphs]
        a0 = pt.as_tensor(borrowing.fixed) if borrowing.a0 is None else borrowing.a0
        outputs = [pt.flatten(a0), pt.stack(borrowing.history.log_likelihoods), *self.graphs]
        by_source = (borrowing.source_count,)
        self._shapes = [by_source, by_source, *(shape_of(model, graph) for graph in self.graphs)]
        self._normalizers = normalizer_checks(borrowing)
        self._jobs: list[Job] = []
        # Without current data, a model with a random a0 is a funnel, in which NUTS fails.
        if borrowing.has_current_data or borrowing.a0 is None:
            starts = starts_of(model, model.free_RVs)
            logp = model.logp()
            self._jobs.append(Job.of(starts, logp, model.replace_rvs_by_values(outputs)))

    def table(self, study: Study, executor: Executor | None) -> pd.DataFrame:
        return confirmed(lambda draws: self._rows(study, executor, draws))

    def _rows(self, study: Study, executor: Executor | None, draws: int) -> list[Row]:
        jobs = [*(each.job for each in self._normalizers), *self._jobs]
        rng = np.random.default_rng([study.seed, draws])
        runs = run_jobs(jobs, draws, rng, executor, study.report)
        rows = [row for each in self._normalizers for row in each.rows(runs[0])]
        if self._jobs:
            [posterior_run] = runs[-1]
            rows += self._posterior_rows(study, posterior_run)
        return rows

    def _posterior_rows(self, study: Study, run: Run) -> list[Row]:
        if np.isnan(run.points).all():
            return [Row("the posterior", Figure(np.nan, 0), Figure(np.nan, 0), run.doubt)]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        a0, history, *columns = np.split(run.outputs, ends[:-1], axis=2)
        drawn = (
            column.reshape(-1, *shape)
            for column, shape in zip(columns, self._shapes[2:], strict=True)
        )
        draws, weighting = study.posterior_draws()
        # NUTS has the same C, so the error of C excuses no difference.
        without_c = weighting._replace(influence=weighting.influence[:, : 2 * REPLICATES])
        rows = list(self._a0_rows(study, a0, history, run))
        for question in self.questions:
            ours = question.summary(study, draws).row(without_c)
            of_graphs = [next(drawn) for _ in question.quantity.graphs]
            values = question.quantity.values(of_graphs).reshape(a0.shape[:2])
            rows += _question_rows(question, ours, values)
        return [row._replace(doubt=run.doubt) for row in rows]

    def _a0_rows(self, study: Study, a0: Array, history: Array, run: Run) -> Iterator[Row]:
        borrowing, nodes = self._borrowing, study.a0_posterior
        # A fixed a0 has a normalizer only if it was chosen to maximize the evidence.
        normalizer = borrowing.discount.normalizer if borrowing.a0 is None else None
        for source, name in enumerate(borrowing.discount.columns):
            mean = nodes.mean[source]
            sd = np.sqrt(nodes.weights @ (nodes.values[:, source] - mean) ** 2)
            if sd > 1e-9:
                ours = Figure(mean, _A0_ERROR * sd + 1 / a0[..., 0].size)
                yield Row(f"posterior mean of {name}", ours, mean_of(a0[..., source]))
            elif normalizer is not None and max(normalizer.a0_min, 0.01) < mean < 1:
                # Where the evidence peaks, its slope, E[l] less that of log C, is 0.
                ours = slope_of(normalizer, nodes.mean, source)
                theirs = precise_mean_of(history[..., source], run)
                yield Row(f"mean log likelihood at the best {name}", ours, theirs)


def _question_rows(question: Question, ours: dict[str, float], values: Array) -> Iterator[Row]:
    """`values` are the quantity's draws by NUTS, with the axes (chain, draw)."""
    name = question.quantity.name
    # NUTS has no error for a mean unless the quantity has an sd.
    if np.isfinite(ours["sd"]):
        mean = Figure(ours["mean"], ours["mean_mcse"])
        yield Row(f"posterior mean of {name}", mean, mean_of(values))
    is_continuous = len(np.unique(values)) > values.size / 10
    if is_continuous:
        if question.is_ratio or np.isnan(ours["sd"]):
            half = Figure(0.5, 0.5 / np.sqrt(ours["ess"]))
            below = chance_of(values <= ours["median"], 0.5)
            yield Row(f"mass below the median of {name}", half, below)
        level = question.interval
        mass = Figure(level, np.sqrt(level * (1 - level) / ours["ess"]))
        inside = chance_of((ours["lower"] <= values) & (values <= ours["upper"]), level)
        yield Row(f"mass of the {percent(level)} interval of {name}", mass, inside)
    if question.claim is not None:
        chance = Figure(ours["probability"], ours["probability_mcse"])
        holds = question.claim.holds(values.ravel()).reshape(values.shape)
        yield Row(f"P({question.claim.text})", chance, chance_of(holds, chance.value))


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
        quantity = Quantity(name, [graph], lambda draws: draws[0])
        return Question(quantity, claims=[], thresholds=[0.95], interval=0.95)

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
