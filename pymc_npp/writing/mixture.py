"""An a0 whose prior has point masses: a robust mixture, or fixed for some sources only.

NUTS cannot move between points, so the model sums over them. A uniform variable then picks one for
each draw, with its probability given the parameters.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_npp.backend.graphs import Graph
from pymc_npp.common import number_between
from pymc_npp.discounts import FromData, Robust
from pymc_npp.reading.markers import Mixture
from pymc_npp.reading.variables import Model
from pymc_npp.writing.a0_prior import by_source

MOST_SWITCHES = 10


def read_mixture(a0: Any, labels: Sequence[Hashable] | None) -> tuple[Mixture, Any] | None:
    """Return the mixture, and the prior of its random values if any. None for any other a0."""
    if isinstance(a0, Mapping) or (isinstance(a0, pd.Series) and labels):
        a0 = by_source(dict(a0), labels)
    entries = list(a0) if isinstance(a0, list | tuple) else [a0] * len(labels or [None])
    if any(isinstance(entry, FromData) for entry in entries) and not isinstance(a0, FromData):
        raise ValueError("An a0 that comes from the data applies to all sources. Pass it alone.")
    is_prior = [entry is None or hasattr(entry, "owner") for entry in entries]
    switches = np.array([isinstance(entry, Robust) for entry in entries])
    if not switches.any() and len(set(is_prior)) < 2:
        return None
    if len(entries) != len(labels or [None]):
        raise ValueError(f"a0 has {len(entries)} entries. Give one for each labelled source.")
    if switches.sum() > MOST_SWITCHES:
        raise ValueError(
            f"A robust mixture takes at most {MOST_SWITCHES} sources, not {switches.sum()}. Merge "
            "similar studies into one source, as a list."
        )
    parts = [entry if isinstance(entry, Robust) else Robust(1.0, entry, 0.0) for entry in entries]
    values = [part.informative for part in parts]
    is_random = np.array([value is None or hasattr(value, "owner") for value in values])
    numbers = [
        np.nan if flag else number_between("a0", value, 0, 1, "[]")
        for value, flag in zip(values, is_random, strict=True)
    ]
    weights, vague = (np.array([getattr(p, name) for p in parts]) for name in ("weight", "vague"))
    priors = [value if flag else None for value, flag in zip(values, is_random, strict=True)]
    is_one = labels is None or all(prior is priors[0] for prior in priors)
    return Mixture(weights, np.array(numbers), vague, switches), priors[0] if is_one else priors


def add_mixture(
    model: Model, mixture: Mixture, random: Graph, log_likelihoods: Graph, name: str, dims: Any
) -> Graph:
    """Add the draws of a0, and return the log density that the history adds.

    `random` is the variable behind any random values. Its own density is divided by C.
    """
    normalizer, choices = mixture.normalizer, mixture.choices()
    assert normalizer is not None
    log_prior = mixture.log_chances(choices)
    choices, log_prior = choices[log_prior > -np.inf], log_prior[log_prior > -np.inf]
    if random is None:
        fixed = np.where(choices, mixture.informative, mixture.vague)
        a0, log_c, undone = pt.constant(fixed), normalizer.curve.log_c(fixed), 0.0
    else:
        informative = pt.switch(mixture.is_random, random, np.nan_to_num(mixture.informative))
        a0 = pt.switch(choices, informative, mixture.vague)
        log_c = normalizer.expression(a0 if normalizer.sources else a0[:, 0])
        undone = normalizer.expression(random)
    exponents = log_prior - log_c + pt.switch(pt.eq(a0, 0), 0, a0 * log_likelihoods).sum(axis=1)
    top = disconnected_grad(exponents.max())
    shares = pt.exp(exponents - top)
    chosen = a0[0]
    if len(choices) > 1:
        with model:
            level = pm.Uniform(f"{name}_uniform")
        chosen = a0[(pt.cumsum(shares)[:-1] < level * shares.sum()).sum()]
    pm.Deterministic(name, chosen if dims else chosen[0], dims=dims, model=model)
    return top + pt.log(shares.sum()) + undone
