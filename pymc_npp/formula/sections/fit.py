"""Set the posterior of a formula model beside its data, by study and arm."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.families.fits import ArmFit
from pymc_npp.formula.model.parameters import Parameters

_DRAWS = 200


def fit_beside_data(parameters: Parameters, etas: Sequence[Graph]) -> Callable[[Any], list[Any]]:
    """`etas` has each study's linear predictor."""
    trial = parameters.trial
    model = pm.modelcontext(None)
    graphs = []
    fits = []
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
                graphs.append(graph)
                fits.append(ArmFit(study, arm, label, observed, np.zeros(0)))
    return partial(_section, trial.family, [*model.free_RVs, *model.data_vars], graphs, fits)


def _section(
    family: Family,
    variables: Sequence[Graph],
    graphs: Sequence[Graph],
    fits: list[ArmFit],
    asked: Any,
) -> list[Any]:
    pairs = zip(fits, _predicted(variables, graphs, asked), strict=True)
    return family.show_fits([fit._replace(predicted=predicted) for fit, predicted in pairs])


def _predicted(variables: Sequence[Graph], graphs: Sequence[Graph], asked: Any) -> Array:
    """The draws of each graph."""
    posterior = asked.posterior
    inputs = {rv: rv.type() for rv in variables if rv.name in posterior}
    # The graphs are from before `borrow` made its copy, whose bias may have been set since.
    data = {v: asked.model[v.name] for v in variables if hasattr(v, "get_value")}
    outputs = clone_replace([pt.stack(graphs)], inputs | data)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    function = pytensor.function(
        list(inputs.values()), outputs, mode=mode, on_unused_input="ignore"
    )
    columns = [posterior[rv.name].to_numpy()[0, :_DRAWS] for rv in inputs]
    values = np.array([function(*draw)[0] for draw in zip(*columns, strict=True)])
    return values.swapaxes(0, 1)
