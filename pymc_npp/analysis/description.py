"""A borrowing model in words, for a report. It holds none of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from pymc_npp.backend.graphs import Graph, frozen, is_rng, reached, shared_inputs, value_of
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.markers import Mixture, discount_of
from pymc_npp.reading.observed import shape_of
from pymc_npp.reading.patients import likelihood_name
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.priors import constraint_of, display_name, family, family_of
from pymc_npp.reading.variables import Model

_MOST_VALUES_SHOWN = 8
# PyMC keeps the last parameter of these as a scale, and users write it as a rate.
_TAKE_A_RATE = ("Gamma", "Exponential")


@dataclass(frozen=True)
class ModelDescription:
    variables: pd.DataFrame
    sources: pd.DataFrame
    normalizer: Normalizer | None


def _argument(model: Model, graph: Graph, inverted: bool) -> str:
    if parents := reached([graph], model.basic_RVs):
        plain = graph in parents or (
            graph.owner.inputs[0] in parents and graph.owner.op.__class__.__name__ == "DimShuffle"
        )
        names = ", ".join(rv.name for rv in parents)
        return names if plain and not inverted else f"f({names})"
    if graph.owner is not None and hasattr(graph.owner.op, "ndim_supp"):
        return distribution_text(model, graph)
    if not isinstance(graph, Constant) and any(map(is_rng, shared_inputs([graph]))):
        return "..."
    values = value_of(frozen([graph])[0]).astype(float).ravel()
    values = 1 / values if inverted else values
    values = values[:1] if len(np.unique(values)) == 1 else values
    if len(values) > _MOST_VALUES_SHOWN:
        return "..."
    return f"{values[0]:.4g}" if len(values) == 1 else f"[{', '.join(f'{v:.4g}' for v in values)}]"


def distribution_text(model: Model, dist: Graph) -> str:
    op, inputs, bounds = dist.owner.op, [v for v in dist.owner.inputs if not is_rng(v)], ""
    if family(dist) == "Truncated":
        *inputs, lower, upper = inputs
        ends = (_argument(model, end, False) for end in (lower, upper))
        op, bounds = op.base_rv_op, f" truncated to [{', '.join(ends)}]"
    has_size = "[size]" in (getattr(op, "extended_signature", None) or "")
    inputs = inputs[1:] if has_size or isinstance(op, RandomVariable) else inputs
    inputs = [v for v in inputs if hasattr(v.type, "dtype")]
    rate = family_of(op) in _TAKE_A_RATE
    texts = [_argument(model, v, rate and v is inputs[-1]) for v in inputs]
    return f"{display_name(op)}({', '.join(texts[family_of(op) == 'HalfNormal' :])}){bounds}"


def describe_a0(model: Model, a0: Graph, sources: int) -> list[str]:
    """The prior of each source's a0."""
    discount = discount_of(a0)
    assert discount is not None
    parts = [distribution_text(model, part) for part in discount.parts]
    order = ", in rising order" if discount.ordered else ""
    return [part + order for part in parts * (sources // len(parts))]


def describe_mixture(model: Model, mixture: Mixture, random: Graph | None) -> list[str]:
    count = len(mixture.weights)
    priors = [""] * count if random is None else describe_a0(model, random, count)
    return [
        f"{prior or f'{value:g}'} with probability {weight:g}, or else {vague:g}"
        if switches
        else prior or f"fixed at {value:g}"
        for prior, value, weight, vague, switches in zip(
            np.where(mixture.is_random, priors, "").tolist(),
            mixture.informative,
            mixture.weights,
            mixture.vague,
            mixture.switches,
            strict=True,
        )
    ]


def describe_model(borrowing: Borrowing) -> ModelDescription:
    model, rows = borrowing.model, list[dict[str, Any]]()

    def add(name: str, role: str, text: str, graph: Graph) -> None:
        size = " x ".join(map(str, shape_of(model, graph))) or "1"
        rows.append({"variable": name, "role": role, "size": size, "distribution": text})

    def uses(graph: Graph) -> str:
        return ", ".join(rv.name for rv in reached([graph], model.free_RVs)) or "no parameter"

    for rv in model.free_RVs:
        if rv not in borrowing.discount_variables:
            cut = f", with the transform {name}" if (name := constraint_of(model, rv)) else ""
            add(rv.name, "parameter", distribution_text(model, rv) + cut, rv)
    for term in [] if borrowing.is_plain else borrowing.terms:
        add(
            term.potential.name,
            "history",
            f"{term.info.family} given {uses(term.log_likelihood)}",
            term.log_likelihood,
        )
    for found in borrowing.observations:
        add(
            found.name,
            "current data",
            f"{likelihood_name(found)} given {uses(found.logp)}",
            found.logp,
        )
    for role in ("prior", "current"):
        for potential in borrowing.potentials(role):
            add(potential.name, role, f"Potential of {uses(potential)}", potential)

    if borrowing.a0 is None:
        how = "" if borrowing.from_data is None else f", {borrowing.from_data}"
        a0 = [f"fixed at {value:.4g}{how}" for value in borrowing.fixed]
    elif borrowing.mixture:
        a0 = describe_mixture(model, borrowing.mixture, borrowing.continuous_a0)
    else:
        a0 = describe_a0(model, borrowing.a0, borrowing.source_count)
    labels = pd.Index([str(label) for label in borrowing.labels or ["history"]], name="source")
    sources = pd.DataFrame({"patients": borrowing.historical_patients(), "a0": a0}, index=labels)
    sources = sources[:0] if borrowing.is_plain else sources
    return ModelDescription(pd.DataFrame(rows).set_index("variable"), sources, borrowing.normalizer)
