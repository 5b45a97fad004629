"""Turn a model into one that borrows from its historical data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_npp.analysis.from_data import with_a0_from_data
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Model, Roles
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.borrowing.distribution import require_normalizer
from pymc_npp.borrowing.fit import fit_history, read_a0_min, require_same_bounds
from pymc_npp.borrowing.valleys import warn_of_modes
from pymc_npp.discounts.parsing import read_discount
from pymc_npp.model.reading.bad_rows import require_possible_rows
from pymc_npp.model.reading.history import History, read_history
from pymc_npp.model.reading.power_model import known_roles, read_borrowing
from pymc_npp.model.reading.sources import Historical
from pymc_npp.model.writing.rebuild import with_power_prior
from pymc_npp.model.writing.staleness import verify
from pymc_npp.normalizer.fitted import Normalizer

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

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> <model>
    >>> npp.borrow(model, "pilot").free_RVs
    [p, a0]
    """
    history = read_history(model, historical, potentials)
    discount = read_discount(a0, history.labels, ordered)
    unused = [option for option in options if option not in _RUN_OPTIONS]
    verified = None
    if discount.needs_c:
        taken = {*history.model.named_vars, *history.model.coords}
        if not isinstance(name, str) or taken.intersection(discount.names(name)):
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
        if normalizer is None and options.get("a0_min") is None:
            options["a0_min"] = discount.least_a0_min(prior.improper)
        lowest = normalizer.a0_min if normalizer else read_a0_min(options["a0_min"])
        discount = discount.above(lowest)
        fitted = normalizer or fit_history(history, **options)
        verified = verify(fitted.fingerprint, prior, fitted.sources)
        if normalizer is not None:
            require_same_bounds(normalizer, prior)
        _warn_of(fitted.findings)
        discount = replace(discount, normalizer=fitted)
    elif unused := unused + ["normalizer"] * (normalizer is not None):
        raise ValueError(f"A fixed a0 has no use for {listed(unused)}. Leave it out.")
    elif discount.values is None or discount.values.all():
        require_possible_rows(history)

    if discount.is_from_data:
        pooled = replace(discount, values=np.ones(discount.sources))
        borrowing = read_borrowing(with_power_prior(history, pooled, name, None), name)
        run = options.get("random_seed"), options.get("progressbar", True)
        discount = with_a0_from_data(borrowing, *run).discount
    result = with_power_prior(history, discount, name, verified)
    if discount.weights is not None:
        warn_of_modes(read_borrowing(result, name))
    return result


def _warn_of(findings: Sequence[Finding]) -> None:
    """Those about a tiny a0 make one warning. None is dropped, since pm.sample may go there."""
    tiny = [each for each in findings if each.lies_below(1e-3)]
    for problem in [*(str(f) for f in findings if f not in tiny), " ".join(map(str, tiny))]:
        if problem:
            warn_accuracy(problem)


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
