"""Set the posterior of a formula model beside its data, by study and arm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import clone_replace

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.families.fits import ArmFit, table_of_means
from pymc_npp.formula.model.parameters import Parameters

_DRAWS = 200

Mix = tuple[Graph, Array]  # the predictors and the shares of the patients behind a summary


def fit_beside_data(
    parameters: Parameters, etas: Mapping[int, Graph], mixes: Sequence[Mix]
) -> Callable[[Any], list[Any]]:
    """`etas` has the linear predictor of each study of patients."""
    model = pm.modelcontext(None)
    fits = [*_of_patients(parameters, etas), *_of_summaries(parameters, mixes)]
    return partial(_section, parameters.trial.family, [*model.free_RVs, *model.data_vars], fits)


def _of_patients(parameters: Parameters, etas: Mapping[int, Graph]) -> Iterator[ArmFit]:
    """Each has a graph, where its draws will be."""
    trial = parameters.trial
    visits = trial.family.visits
    for study, arm, title, whole in trial.by_study_and_arm():
        own = trial.rows.index[trial.positions_of(study)]
        parts = {title: whole}
        if visits is not None:
            parts = {f"{title}, {visits.name} {visits[k]}": v for k, v in whole.groupby("visit")}
        for label, rows in parts.items():
            if (rows["weight"] * rows.get("n", 1)).any():
                eta = etas[study][own.get_indexer(rows.index)]
                graph, observed = trial.family.fit(eta, rows, parameters.extras(study))
                yield ArmFit(study, arm, label, observed, graph)


def _of_summaries(parameters: Parameters, mixes: Sequence[Mix]) -> Iterator[ArmFit]:
    trial = parameters.trial
    for placed, (eta, shares) in zip(trial.published, mixes, strict=True):
        found = placed.summary.fit(trial.family, eta, shares, parameters.extras(placed.study))
        if found is not None:
            graph, observed = found
            label = f"{placed.title}, {'rebuilt' if placed.summary.has_patients else 'published'}"
            yield ArmFit(placed.study, placed.arm, label, observed, graph)


def _section(
    family: Family, variables: Sequence[Graph], fits: list[ArmFit], asked: Any
) -> list[Any]:
    draws = _predicted(variables, [fit.predicted for fit in fits], asked)
    fits = [fit._replace(predicted=own) for fit, own in zip(fits, draws, strict=True)]
    # A table of events and exposures has a rate, where the trial has curves.
    alike = [fit for fit in fits if fit.predicted.ndim == fits[0].predicted.ndim]
    rates = [fit for fit in fits if fit.predicted.ndim != fits[0].predicted.ndim]
    return family.show_fits(alike) + (table_of_means(rates) if rates else [])


def _predicted(variables: Sequence[Graph], graphs: Sequence[Graph], asked: Any) -> list[Array]:
    """The draws of each graph."""
    posterior = asked.posterior
    inputs = {rv: rv.type() for rv in variables if rv.name in posterior}
    # The graphs are from before `borrow` made its copy, whose bias may have been set since.
    data = {v: asked.model[v.name] for v in variables if hasattr(v, "get_value")}
    outputs = clone_replace(list(graphs), inputs | data)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    function = pytensor.function(
        list(inputs.values()), outputs, mode=mode, on_unused_input="ignore"
    )
    columns = [posterior[rv.name].to_numpy()[0, :_DRAWS] for rv in inputs]
    by_draw = [function(*draw) for draw in zip(*columns, strict=True)]
    return [np.array(values) for values in zip(*by_draw, strict=True)]
