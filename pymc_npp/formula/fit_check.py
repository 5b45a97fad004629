"""Set the posterior of a formula model beside its data, by study and arm."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from matplotlib.figure import Figure
from pytensor.graph.replace import clone_replace

from pymc_npp.common import Array
from pymc_npp.formula.priors import Graph
from pymc_npp.formula.survival import Survival
from pymc_npp.formula.trial import Trial
from pymc_npp.plots.canvas import as_text

_TIMES, _DRAWS, _MOST_PANELS = 41, 200, 6


def fit_beside_data(
    trial: Trial, model: Any, etas: Sequence[Graph], extras: Sequence[dict[str, Graph]]
) -> Callable[[Any], list[Any]]:
    family, graphs, seen = trial.family, [], {}
    for (study, arm), whole in trial.by_study_and_arm():
        for visit, part in whole.groupby("visit") if trial.visit else [(None, whole)]:
            eta = etas[study][np.searchsorted(trial.rows_of(study), part["row"])]
            sizes = (part["weight"] * part.get("n", 1)).to_numpy()
            if not sizes.any():
                continue
            if isinstance(family, Survival):
                times = np.linspace(0, 1, _TIMES) ** 1.5 * part["y"].max()
                graphs.append(
                    pt.dot(sizes / sizes.sum(), family.survival(eta, times, extras[study]))
                )
                seen[study, arm, trial.title(study, arm)] = times, _kaplan_meier(part[sizes > 0])
                continue
            graphs.append(pt.dot(sizes / sizes.sum(), family.mean(eta)))
            at = (
                ""
                if visit is None
                else f", {trial.visit} {trial.table[trial.visit].cat.categories[visit]}"
            )
            seen[study, arm, trial.title(study, arm) + at] = (
                part["weight"] @ part["y"] / sizes.sum()
            )
    return partial(
        _curves if isinstance(family, Survival) else _means,
        [*model.free_RVs, *model.data_vars],
        graphs,
        seen,
    )


def _kaplan_meier(data: pd.DataFrame) -> tuple[Array, Array]:
    by_time = (
        data.assign(lost=data["event"] * data["weight"]).groupby("y")[["lost", "weight"]].sum()
    )
    at_risk = by_time["weight"][::-1].cumsum()[::-1]
    return np.r_[0, by_time.index], np.r_[1, (1 - by_time["lost"] / at_risk).cumprod()]


def _fitted(parameters: Sequence[Graph], graphs: Sequence[Graph], asked: Any) -> Array:
    """For each graph: its mean, and the ends of its 95% interval."""
    posterior = asked.posterior
    inputs = {rv: rv.type() for rv in parameters if rv.name in posterior}
    # The graphs are from before `borrow` made its copy, whose bias may have been set since.
    data = {v: asked.model[v.name] for v in parameters if hasattr(v, "get_value")}
    outputs = clone_replace([pt.stack(graphs)], inputs | data)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    function = pytensor.function(
        list(inputs.values()), outputs, mode=mode, on_unused_input="ignore"
    )
    columns = [posterior[rv.name].to_numpy()[0, :_DRAWS] for rv in inputs]
    values = np.array([function(*draw)[0] for draw in zip(*columns, strict=True)])
    return np.stack([values.mean(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)], axis=1)


def _means(
    parameters: Sequence[Graph], graphs: Sequence[Graph], seen: dict[Any, Any], asked: Any
) -> list[Any]:
    labels = pd.Index([key[-1] for key in seen], name="study and arm")
    table = pd.DataFrame(
        _fitted(parameters, graphs, asked), labels, ["predicted", "lower", "upper"]
    )
    table.insert(0, "observed", list(seen.values()))
    return [
        "The mean outcome, and the model's mean for the same patients, with a 95% interval.",
        table,
    ]


def _curves(
    parameters: Sequence[Graph], graphs: Sequence[Graph], seen: dict[Any, Any], asked: Any
) -> list[Any]:
    count = min(max(key[0] for key in seen) + 1, _MOST_PANELS)
    figure = Figure(figsize=(6.8, 0.5 + 2.3 * count), layout="constrained")
    figure.set_label(
        "Kaplan-Meier curves, under the model's curves for the same patients, with 95% intervals."
    )
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    fitted = _fitted(parameters, graphs, asked)
    for ((study, arm, label), (times, steps)), (mean, low, high) in zip(
        seen.items(), fitted, strict=True
    ):
        if study < count:
            panels[study].fill_between(times, low, high, color=f"C{arm}", alpha=0.15, lw=0)
            panels[study].plot(times, mean, color=f"C{arm}", ls="--", lw=1)
            panels[study].step(*steps, where="post", color=f"C{arm}", lw=1.3, label=as_text(label))
            panels[study].set(ylabel="share with no event", ylim=(0, 1.02))
            panels[study].legend()
    panels[-1].set_xlabel("time")
    return [figure]
