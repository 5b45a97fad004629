"""Refit a design's trials, and draw its outcomes, with the model as PyMC has it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_forward
from pytensor.graph.replace import clone_replace
from scipy import stats

from pymc_npp.analysis.crosscheck.nuts import Job, for_few_calls, starts_of, with_constants
from pymc_npp.analysis.crosscheck.rows import Figure, Row
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.reading.power_model import Borrowing

# By name: outcomes and pm.Data. Then the weight, 0 or 1, of each row of each current term.
TrialData = tuple[Mapping[str, Array], Mapping[str, Array]]


def refit_job(
    borrowing: Borrowing, outputs: Sequence[Graph], trials: Sequence[TrialData], a0: Sequence[Array]
) -> Job:
    """A run for each trial. `a0` has each one's discounts, which count if the model's are fixed."""
    model = borrowing.model
    first_data, first_weights = trials[0]
    given = {name: model[name].type() for name in first_data}
    outcomes = {
        model[name]: new for name, new in given.items() if model[name] in model.observed_RVs
    }
    values = model.rvs_to_values | outcomes
    mapping = {"rvs_to_values": values, "rvs_to_transforms": model.rvs_to_transforms}

    def in_values(graphs: Sequence[Graph]) -> list[Graph]:
        return list(replace_rvs_by_values(graphs, **mapping))

    counted = {
        name: pt.tensor(shape=np.shape(each), dtype="float64")
        for name, each in first_weights.items()
    }
    current = pt.zeros(())
    for name, weight in counted.items():
        if model[name] in model.observed_RVs:
            [rows] = transformed_conditional_logp([model[name]], **mapping)
        else:
            [rows] = in_values([model[name]])
        current += pt.switch(pt.shape_padright(weight, rows.ndim - weight.ndim), rows, 0).sum()
    discounts = pt.vector(shape=(borrowing.source_count,), dtype="float64")
    if borrowing.a0 is None and not borrowing.is_plain:
        history = [discounts * pt.stack(borrowing.history.log_likelihoods)]
    else:
        history = list(dict.fromkeys(term.potential for term in borrowing.terms))
    past = in_values([*borrowing.potentials("prior"), *history])
    # The prior and the history keep the data that they have, whatever else reads those.
    [before] = with_constants([model.logp(model.free_RVs) + sum(term.sum() for term in past)], {})
    changing = {model[name]: new for name, new in given.items() if model[name] in model.data_vars}
    current, *outputs = with_constants([current, *in_values(outputs)], changing)
    settings = [
        [*(data[name] for name in given), *(weights[name] for name in counted), own]
        for (data, weights), own in zip(trials, a0, strict=True)
    ]
    inputs = [*given.values(), *counted.values(), discounts]
    return Job.of(starts_of(model, model.free_RVs), before + current, outputs, inputs, settings)


def forward_function(
    given: Sequence[Graph], drawn: Sequence[Graph], seed: int
) -> Callable[[Sequence[Array]], list[Array]]:
    """What ``pm.draw`` gives after ``pm.do``, compiled once for any given values."""
    inputs = {variable: variable.type() for variable in given}
    # PyTensor 2's graph_replace can fail where random variables are replaced.
    outputs = with_constants(clone_replace(list(drawn), inputs), {})

    def compiled(mode: str | None) -> Any:
        return compile_forward(
            list(inputs.values()), outputs, random_seed=seed, mode=mode, on_unused_input="ignore"
        )

    function = for_few_calls(compiled)
    dtypes = [variable.dtype for variable in given]
    return lambda values: function(*map(np.asarray, values, dtypes))


def drawn_rows(
    borrowing: Borrowing,
    title: str,
    given: Sequence[Mapping[str, Array]],
    outcomes: Mapping[str, Array],
    seed: int,
    is_paired: bool = True,
) -> list[Row]:
    """Compare simulated outcomes with PyMC's draws from the same true values and covariates.

    `given` has the true values and covariates of each trial, and `is_paired` says that its outcomes
    were drawn from those very values. Outcomes are compared by ranks, which no tail upsets.
    """
    model = borrowing.model
    draw = forward_function([model[n] for n in given[0]], [model[n] for n in outcomes], seed)

    def draw_all() -> list[tuple[Array, ...]]:
        """For each outcome, its values in every trial."""
        by_trial = [draw(list(values.values())) for values in given]
        return list(zip(*by_trial, strict=True))

    rows = []
    for name, drawn, redrawn in zip(outcomes, draw_all(), draw_all(), strict=True):
        pooled = np.array([outcomes[name], drawn, redrawn], dtype=float).reshape(3, len(given), -1)
        ours, theirs, repeat = stats.rankdata(pooled).reshape(pooled.shape) / pooled.size - 0.5
        statistics = {"mean rank": (ours, theirs), "mean squared rank": (ours**2, theirs**2)}
        if is_paired:
            # The covariance falls if rows get the wrong covariates, or trials the wrong truth.
            statistics["rank covariance with a repeat"] = ours * repeat, theirs * repeat
        for statistic, (first, second) in statistics.items():
            error = np.std((first - second).mean(axis=1), ddof=1) / np.sqrt(len(given))
            check = f"{title}: {statistic} of {name}"
            rows.append(Row(check, Figure(first.mean(), error), Figure(second.mean(), 0.0)))
    return rows
