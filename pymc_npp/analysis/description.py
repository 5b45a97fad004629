"""A borrowing model in words, for a report. It holds none of the data."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.patients import likelihood_name
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.priors import constraint_of
from pymc_npp.model.reading.wording import distribution_text
from pymc_npp.results.description import ModelDescription


def describe_model(borrowing: Borrowing) -> ModelDescription:
    model = borrowing.model
    rows: list[dict[str, Any]] = []

    def add(name: str, role: str, text: str, graph: Graph) -> None:
        size = " x ".join(map(str, shape_of(model, graph))) or "1"
        rows.append({"variable": name, "role": role, "size": size, "distribution": text})

    def uses(graph: Graph) -> str:
        return ", ".join(rv.name for rv in reached([graph], model.free_RVs)) or "no parameter"

    for rv in model.free_RVs:
        if rv not in borrowing.discount_variables:
            text = distribution_text(rv, model.basic_RVs)
            if transform := constraint_of(model, rv):
                text += f", with the transform {transform}"
            add(rv.name, "parameter", text, rv)
    if not borrowing.is_plain:
        for term in borrowing.terms:
            text = f"{term.info.family} given {uses(term.log_likelihood)}"
            add(term.potential.name, "history", text, term.log_likelihood)
    for found in borrowing.observations:
        text = f"{likelihood_name(found)} given {uses(found.logp)}"
        add(found.name, "current data", text, found.logp)
    for role in ("prior", "current"):
        for potential in borrowing.potentials(role):
            add(potential.name, role, f"Potential of {uses(potential)}", potential)
    variables = pd.DataFrame(rows).set_index("variable")
    counts = borrowing.current_patients()
    return ModelDescription(
        variables,
        _sources(borrowing),
        borrowing.normalizer,
        patients=np.nan if counts is None else float(sum(each.sum() for each in counts)),
        is_a0_from_data=borrowing.discount.is_from_data,
    )


def _sources(borrowing: Borrowing) -> pd.DataFrame:
    labels = pd.Index([str(label) for label in borrowing.labels or ["history"]], name="source")
    counts = {"patients": borrowing.historical_patients(weighted=False)}
    if any(term.info.unweighted is not None for term in borrowing.terms):
        counts["sum of their weights"] = borrowing.historical_patients()
    sources = pd.DataFrame(counts | {"a0": borrowing.discount.describe()}, index=labels)
    return sources.head(0) if borrowing.is_plain else sources
