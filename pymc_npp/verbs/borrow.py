"""Turn a model into one that borrows from its historical data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_npp.common import Array, listed
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.process import public_call
from pymc_npp.reading.bad_rows import require_possible_rows
from pymc_npp.reading.history import History, Roles, read_history
from pymc_npp.reading.power_model import known_roles
from pymc_npp.reading.sources import Historical
from pymc_npp.reading.variables import Model
from pymc_npp.verbs.distribution import add_discount, require_normalizer
from pymc_npp.verbs.fit import fit_history, read_a0_min, require_same_bounds
from pymc_npp.writing.a0_prior import by_source, read_a0_prior
from pymc_npp.writing.rebuild import with_power_prior
from pymc_npp.writing.staleness import verify

# These say how to run a fit, so they are harmless where none is needed.
_RUN_OPTIONS = ("random_seed", "progressbar")


@public_call
def borrow(
    model: Model,
    historical: Historical,
    *,
    a0: Any = None,
    normalizer: Normalizer | None = None,
    name: str = "a0",
    ordered: bool = False,
    potentials: Roles | None = None,
    **options: Any,
) -> Model:
    """Return a copy of the model in which the historical data form a power prior.

    Parameters
    ----------
    model : pm.Model
        It is not changed.
    historical : str, rows(...), list of those, or dict of sources
        A name, rows or a list make one source, with a scalar a0. A dict from labels to those
        makes several, and a0 a vector with the labels as its coordinate.
    a0 : distribution or number, or a dict or list with one for each source, optional
        The prior of a0, made with ``.dist()``; uniform by default. A number gives the fixed
        power prior, which needs no C(a0).
    normalizer : Normalizer, optional
        One fitted earlier to the same history and prior. By default it is fitted now.
    name : str
        The name of a0 in the new model.
    ordered : bool
        Make a0 rise from the first source to the last. List the oldest study first.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for each Potential that shares parameters with the history.
    **options
        Passed to `fit_normalizer`.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     p = pm.Beta("p", 1, 1)
    ...     _ = pm.Binomial("pilot", n=100, p=p, observed=20)
    ...     _ = pm.Binomial("trial", n=200, p=p, observed=20)
    >>> borrow(model, "pilot", progressbar=False).free_RVs
    [p, a0]
    """
    history = read_history(model, historical, potentials)
    fixed = fixed_values(a0, history.labels)
    unused = [option for option in options if option not in _RUN_OPTIONS]
    if fixed is not None:
        unused += ["normalizer"] * (normalizer is not None) + ["ordered"] * bool(ordered)
        if unused:
            raise ValueError(f"A fixed a0 has no use for {listed(unused)}. Leave it out.")
        if fixed.all():
            require_possible_rows(history)
        return with_power_prior(history, lambda copy: fixed, name, None)

    if (
        not isinstance(name, str)
        or name in history.model.named_vars
        or name in history.model.coords
    ):
        raise ValueError(f"The name {name!r} is taken, or is not text. Pass another as name=.")
    if normalizer is not None:
        require_normalizer(normalizer)
        _require_same_sources(normalizer, history)
        if unused:
            raise ValueError(
                f"{listed(unused)} applies to a new fit. Leave it, or normalizer, out."
            )
        roles = known_roles(history.model, [], normalizer) | history.potentials
        history = replace(history, potentials=roles)
    a0_min = read_a0_min(options.get("a0_min")) if normalizer is None else normalizer.a0_min
    a0_prior = read_a0_prior(a0, history.labels, a0_min, ordered)
    prior = history.power_prior(live=True)

    fitted = fit_history(history, **options) if normalizer is None else normalizer
    verified = verify(fitted.fingerprint, prior, fitted.sources)
    if normalizer is not None:
        require_same_bounds(normalizer, prior)
        normalizer.warn_of_problems()
    return with_power_prior(
        history,
        lambda copy: add_discount(copy, name, fitted, a0_prior, ordered, history.labels),
        name,
        verified,
    )


def fixed_values(a0: Any, labels: Sequence[Hashable] | None) -> Array | None:
    """Return a0 as numbers, or None if it is a prior."""
    if isinstance(a0, Mapping) or (isinstance(a0, pd.Series) and labels):
        a0 = by_source(dict(a0), labels)
    entries = list(a0) if isinstance(a0, list | tuple) else [a0]
    if any(entry is None or isinstance(entry, Variable) for entry in entries):
        return None
    values = np.asarray(a0)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"a0 must be a number, or a distribution such as pm.Beta.dist(1, 1), not {a0!r}."
        )
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"a0 must lie in [0, 1], not {a0}.")
    shape = (len(labels),) if labels else ()
    if values.shape not in ((), shape):
        raise ValueError(
            f"a0 has shape {values.shape}. Give one number, or one for each labelled source."
        )
    return np.broadcast_to(values, shape).astype(float)


def _require_same_sources(normalizer: Normalizer, history: History) -> None:
    labels = None if history.labels is None else tuple(map(str, history.labels))
    if labels != normalizer.sources:
        fitted, given = (
            "one unlabelled source" if sources is None else f"the sources {listed(sources)}"
            for sources in (normalizer.sources, labels)
        )
        raise ValueError(
            f"The normalizer was fitted to {fitted}, but historical gives {given}. Give the same "
            "sources in the same order, or fit a new normalizer."
        )
