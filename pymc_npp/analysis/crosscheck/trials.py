"""Refit a design's trials, and draw its outcomes, with the model as PyMC has it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_forward
from pytensor.graph.replace import clone_replace
from scipy import stats

from pymc_npp.analysis.crosscheck.nuts import Graph, Job, for_few_calls, starts_of, with_constants
from pymc_npp.analysis.crosscheck.rows import Figure, Row
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.power_model import Borrowing

# By name: outcomes and pm.Data. Then the weight, 0 or 1, of each row of each current term.
TrialData = tuple[Mapping[str, Array], Mapping[str, Array]]


def refit_job(
    borrowing: Borrowing, outputs: Sequence[Graph], trials: Sequence[TrialData], a0: Sequence[Array]
) -> Job:
    """A run for each trial. `a0` has each one's discounts, which count if the model's are fixed."""
    model, (data, weights) = borrowing.model, trials[0]
    given = {name: model[name].type() for name in data}
    values = model.rvs_to_values | {
        model[n]: v for n, v in given.items() if model[n] in model.observed_RVs
    }
    mapping = {"rvs_to_values": values, "rvs_to_transforms": model.rvs_to_transforms}

    def in_values(graphs: Sequence[Graph]) -> list[Graph]:
        return list(replace_rvs_by_values(graphs, **mapping))

    counted = {
        name: pt.tensor(shape=np.shape(each), dtype="float64") for name, each in weights.items()
    }
    current = pt.zeros(())
    for name, weight in counted.items():
        if model[name] in model.observed_RVs:
            [rows] = transformed_conditional_logp([model[name]], **mapping)
        else:
            [rows] = in_values([model[name]])
        current += pt.switch(pt.shape_padright(weight, rows.ndim - weight.ndim), rows, 0).sum()
    discounts = pt.vector(shape=(borrowing.source_count,), dtype="float64")
    past = [*borrowing.potentials("prior"), *dict.fromkeys(t.potential for t in borrowing.terms)]
    if borrowing.a0 is None and not borrowing.is_plain:
        history = discounts * pt.stack(borrowing.history.log_likelihoods)
        past = [*borrowing.potentials("prior"), history]
    # The prior and the history keep the data that they have, whatever else reads those.
    [before] = with_constants(
        [model.logp(model.free_RVs) + sum(p.sum() for p in in_values(past))], {}
    )
    changing = {model[name]: v for name, v in given.items() if model[name] in model.data_vars}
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
    graphs = list(inputs.values()), with_constants(clone_replace(list(drawn), inputs), {})
    function = for_few_calls(
        lambda mode: compile_forward(*graphs, random_seed=seed, mode=mode, on_unused_input="ignore")
    )
    return lambda values: function(*map(np.asarray, values, [v.dtype for v in given]))


def drawn_rows(
    borrowing: Borrowing,
    title: str,
    given: Sequence[Mapping[str, Array]],
    outcomes: Mapping[str, Array],
    seed: int,
) -> list[Row]:
    """Compare simulated outcomes with PyMC's draws from the same true values and covariates.

    `given` has those for each trial. Outcomes are compared by ranks, which no tail upsets.
    """
    model = borrowing.model
    draw = forward_function([model[n] for n in given[0]], [model[n] for n in outcomes], seed)
    twice = [list(zip(*(draw([*each.values()]) for each in given), strict=True)) for _ in range(2)]
    rows = []
    for (name, simulated), *drawn in zip(outcomes.items(), *twice, strict=True):
        pooled = np.array([simulated, *drawn], dtype=float).reshape(3, len(given), -1)
        ours, theirs, third = stats.rankdata(pooled).reshape(pooled.shape) / pooled.size - 0.5
        for statistic, first, second in [
            ("mean rank", ours, theirs),
            ("mean squared rank", ours**2, theirs**2),
            # It falls if rows get the wrong covariates, or trials the wrong truth.
            ("rank covariance with a repeat", ours * third, theirs * third),
        ]:
            error = np.std((first - second).mean(axis=1), ddof=1) / np.sqrt(len(given))
            check = f"{title}: {statistic} of {name}"
            rows.append(Row(check, Figure(first.mean(), error), Figure(second.mean(), 0.0)))
    return rows
