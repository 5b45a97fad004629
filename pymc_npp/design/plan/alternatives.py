"""Read the discounts under which the same trials are analysed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_npp.analysis.a0_integral import A0Integrator, mixture_nodes
from pymc_npp.analysis.description import describe_a0, describe_mixture
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array, listed
from pymc_npp.discounts import FromData
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.markers import Mixture
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.verbs.borrow import fixed_values, lowest_for, require_covered
from pymc_npp.verbs.distribution import add_discount
from pymc_npp.verbs.fit import fit_power_prior
from pymc_npp.writing.a0_prior import read_a0_prior
from pymc_npp.writing.mixture import read_mixture


class A0Prior(NamedTuple):
    """Weighted values of a0, with log C at each. A fixed a0 is one value, and needs no C."""

    values: Array  # (node, source)
    weights: Array
    log_c: Array
    slope: float  # of log C at 1
    texts: list[str]  # for each source
    anchors: Sequence[Array] = ()  # a0 whose posteriors may lie apart, and span all the others
    rule: FromData | None = None


def fixed_prior(a0: Array) -> A0Prior:
    texts = [f"fixed at {value:g}" for value in a0]
    return A0Prior(a0[None], np.ones(1), np.zeros(1), 0.0, texts)


def _from_data(rule: FromData, sources: int) -> A0Prior:
    anchors = [np.ones(sources)]
    if rule.normalizer is not None:
        anchors = _anchors(np.full(sources, rule.normalizer.a0_min), np.ones(sources), True)
    pooled = fixed_prior(np.ones(sources))
    return pooled._replace(texts=[str(rule)] * sources, anchors=anchors, rule=rule)


def _anchors(low: Array, high: Array, is_continuous: bool) -> list[Array]:
    """Borrowing from no source, from each alone, and from all."""
    alone = [np.where(flags, high, low) for flags in np.eye(len(low), dtype=bool)]
    middle = [low + 0.2 * (high - low)] * is_continuous
    return list(np.unique([low, *middle, *alone, high], axis=0))


def _random(
    model: Model, a0: Graph | None, normalizer: Normalizer, mixture: Mixture | None
) -> A0Prior:
    # One seed for all, so that the differences between priors are not Monte Carlo error.
    prior = None if a0 is None else A0Integrator(model, a0, np.random.default_rng(0)).integrate()
    anchors: list[Array] = []
    if mixture is None:
        assert prior is not None
        texts = describe_a0(model, a0, prior.values.shape[1])
    else:
        high = np.where(mixture.is_random, 0 if prior is None else prior.mean, mixture.informative)
        if mixture.switches.any():
            low = np.where(mixture.switches, mixture.vague, high)
            anchors = _anchors(low, high, bool(mixture.is_random.any()))
        prior, texts = mixture_nodes(mixture, prior), describe_mixture(model, mixture, a0)
    curve, ones = normalizer.curve, np.ones(prior.values.shape[1])
    slope = 1000 * float(np.diff(curve.log_c(np.outer([0.999, 1], ones)))[0])
    return A0Prior(prior.values, prior.weights, curve.log_c(prior.values), slope, texts, anchors)


def own_prior(borrowing: Borrowing) -> A0Prior:
    if borrowing.from_data is not None:
        return _from_data(borrowing.from_data, borrowing.source_count)
    if borrowing.normalizer is None:
        return fixed_prior(borrowing.fixed)
    return _random(
        borrowing.model, borrowing.continuous_a0, borrowing.normalizer, borrowing.mixture
    )


def split_compare(compare: Mapping[Hashable, Any]) -> tuple[dict[Any, Any], dict[Any, Model]]:
    """Return the discounts, and the models."""
    if not isinstance(compare, Mapping):
        raise TypeError(
            "compare must be a dict from a label to an a0 or a model, such as {'none': 0}."
        )
    if len({str(label) for label in compare}) < len(compare):
        raise ValueError(f"The labels {listed(compare)} read alike. Make them differ as text.")
    models = {label: each for label, each in compare.items() if isinstance(each, pm.Model)}
    return {label: each for label, each in compare.items() if label not in models}, models


def read_discounts(borrowing: Borrowing, discounts: Sequence[Any], seed: int) -> list[A0Prior]:
    """If the model has no normalizer, one is fitted for those that need it."""
    if discounts and borrowing.is_plain:
        raise ValueError(
            "This model has no history to discount. Pass the model that borrow returns, or compare "
            "it with other models."
        )
    labels, history = borrowing.labels, borrowing.history
    normalizer = borrowing.any_normalizer
    mixtures = [read_mixture(a0, labels) for a0 in discounts]
    needs = [lowest_for(mixed[0], history) for mixed in mixtures if mixed]

    def fitted() -> Normalizer:
        nonlocal normalizer
        if normalizer is None:
            normalizer = fit_power_prior(history, labels, seed, min(needs, default=0.0))
        return normalizer

    def read(a0: Any, mixed: tuple[Mixture, Any] | None) -> A0Prior:
        if isinstance(a0, FromData):
            rule = a0 if a0.function else replace(a0, normalizer=fitted())
            return _from_data(rule, borrowing.source_count)
        if not mixed and (fixed := fixed_values(a0, labels)) is not None:
            return fixed_prior(np.atleast_1d(fixed))
        mixture, a0 = mixed or (None, a0)
        lowest = normalizer.a0_min if normalizer else min(needs, default=0.0)
        prior, model = read_a0_prior(a0, labels, lowest, False), pm.Model(model=None)
        if mixture is not None:
            require_covered(mixture, lowest)
            if not mixture.is_random.any():
                return _random(model, None, fitted(), mixture)
        variable = add_discount(model, "a0", fitted(), prior, False, labels)
        return _random(model, variable, fitted(), mixture)

    return list(map(read, discounts, mixtures))
