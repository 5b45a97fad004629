"""Turn a model into one that borrows from its historical data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_npp.common import Array, Seed, listed, warn_accuracy
from pymc_npp.discounts import FromData
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.process import public_call
from pymc_npp.reading.bad_rows import require_possible_rows
from pymc_npp.reading.history import History, PowerPrior, Roles, read_history
from pymc_npp.reading.markers import Mixture
from pymc_npp.reading.power_model import Borrowing, known_roles, read_borrowing
from pymc_npp.reading.sources import Historical
from pymc_npp.reading.variables import Model
from pymc_npp.reweight.checks import lies_below
from pymc_npp.verbs.distribution import add_discount, require_normalizer
from pymc_npp.verbs.fit import fit_history, read_a0_min, require_same_bounds
from pymc_npp.verbs.modes import warn_of_modes
from pymc_npp.writing.a0_prior import by_source, read_a0_prior
from pymc_npp.writing.mixture import read_mixture
from pymc_npp.writing.rebuild import source_dim, with_power_prior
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
        power prior, which needs no C(a0). Or one of `discounts`.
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
    rule, labels = a0 if isinstance(a0, FromData) else None, history.labels
    mixed = read_mixture(a0, labels)
    fixed = None if rule or mixed else fixed_values(a0, labels)
    unused = [option for option in options if option not in _RUN_OPTIONS]
    if ordered and (rule or mixed):
        raise ValueError("ordered=True needs one continuous prior for every source. Leave it out.")
    if fixed is not None or (rule and rule.function):
        unused += ["normalizer"] * (normalizer is not None) + ["ordered"] * bool(ordered)
        if unused:
            raise ValueError(f"A fixed a0 has no use for {listed(unused)}. Leave it out.")
        if fixed is None or fixed.all():
            require_possible_rows(history)
        if rule:
            fixed = _found(rule, history, name, options)
        return with_power_prior(history, lambda copy: fixed, name, None, rule)

    names = [name, *(f"{name}_{part}" for part in ("uniform", "informative") if mixed)]
    taken = [each for each in names if each in {**history.model.named_vars, **history.model.coords}]
    if not isinstance(name, str) or taken:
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
    prior = history.power_prior(live=True)
    if mixed and normalizer is None and options.get("a0_min") is None:
        options["a0_min"] = lowest_for(mixed[0], prior)
    a0_min = read_a0_min(options.get("a0_min")) if normalizer is None else normalizer.a0_min
    if mixed:
        require_covered(mixed[0], a0_min)
    a0_prior = read_a0_prior(mixed[1] if mixed else None if rule else a0, labels, a0_min, ordered)

    fitted = fit_history(history, **options) if normalizer is None else normalizer
    verified = verify(fitted.fingerprint, prior, fitted.sources)
    if normalizer is not None:
        require_same_bounds(normalizer, prior)
    _warn_of(fitted.problems)
    if rule:
        rule = replace(rule, normalizer=fitted)
        fixed = _found(rule, history, name, options)
        return with_power_prior(history, lambda copy: fixed, name, verified, rule)
    if not mixed:
        return with_power_prior(
            history,
            lambda copy: add_discount(copy, name, fitted, a0_prior, ordered, labels),
            name,
            verified,
        )
    mixture = replace(mixed[0], normalizer=fitted)

    def add_random(copy: Model) -> Any:
        if not mixture.is_random.any():
            return None
        dims = labels and (source_dim(copy, name, labels),)
        return add_discount(copy, f"{name}_informative", fitted, a0_prior, False, labels, dims=dims)

    result = with_power_prior(history, add_random, name, verified, mixture)
    if mixture.switches.any() and (borrowing := read_borrowing(result, name)).has_current_data:
        warn_of_modes(borrowing)
    return result


def _warn_of(problems: Sequence[str]) -> None:
    """Those about a tiny a0 make one warning. None is dropped, since pm.sample may go there."""
    tiny = [problem for problem in problems if lies_below(problem, 1e-3)]
    for problem in [*(each for each in problems if each not in tiny), " ".join(tiny)]:
        if problem:
            warn_accuracy(problem)


@singledispatch
def a0_from_data(rule: Any, pooled: Borrowing, seed: Seed, progressbar: bool) -> Array:
    """Find each source's a0. That takes an analysis, so the `analysis` package registers it."""
    raise TypeError(f"{rule!r} is no rule for a0.")


def _found(rule: FromData, history: History, name: str, options: Mapping[str, Any]) -> Array:
    ones = np.ones(len(history.labels) if history.labels else ())
    pooled = read_borrowing(with_power_prior(history, lambda copy: ones, name, None), name)
    found = a0_from_data(rule, pooled, options.get("random_seed"), options.get("progressbar", True))
    return found.reshape(ones.shape)


def lowest_for(mixture: Mixture, prior: PowerPrior) -> float:
    """The a0_min that a mixture needs. An improper prior has no C at 0."""
    if prior.improper and not mixture.lowest:
        raise ValueError(
            f"The prior of {listed(prior.improper)} is improper, so a mixture has no meaning with "
            "an a0 of 0 in it. Pass a small one, such as vague=1 / n0, or use a proper prior."
        )
    return min(mixture.lowest, 0.5) if prior.improper else 0.0


def require_covered(mixture: Mixture, a0_min: float) -> None:
    if mixture.lowest < a0_min:
        raise ValueError(
            f"a0 takes the value {mixture.lowest:g}, below a0_min = {a0_min:g}. Lower a0_min."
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
