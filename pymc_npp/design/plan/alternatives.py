"""Read the discounts under which the same trials are analysed."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_npp.basics.arguments import require_distinct
from pymc_npp.basics.types import Model
from pymc_npp.borrowing.fit import fit_power_prior
from pymc_npp.discounts.parsing import read_discount
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.power_model import Borrowing


def split_compare(compare: Mapping[Hashable, Any]) -> tuple[dict[Any, Any], dict[Any, Model]]:
    """Return the discounts, and the models."""
    if not isinstance(compare, Mapping):
        raise TypeError(
            "compare must be a dict from a label to an a0 or a model, such as {'none': 0}."
        )
    require_distinct(compare)
    models = {label: each for label, each in compare.items() if isinstance(each, pm.Model)}
    return {label: each for label, each in compare.items() if label not in models}, models


def read_discounts(borrowing: Borrowing, discounts: Sequence[Any], seed: int) -> list[Discount]:
    """If the model has no normalizer, one is fitted for those that need it."""
    if discounts and borrowing.is_plain:
        raise ValueError(
            "This model has no history to discount. Pass the model that borrow returns, or compare "
            "it with other models."
        )
    history, normalizer = borrowing.history, borrowing.discount.normalizer
    found = [read_discount(a0, borrowing.labels) for a0 in discounts]
    floors = [each.least_a0_min(history.improper) for each in found]
    lowest = min((floor for floor in floors if floor), default=0.0)
    found = [each.above(normalizer.a0_min if normalizer else lowest) for each in found]
    if normalizer is None and any(each.needs_c for each in found):
        normalizer = fit_power_prior(history, borrowing.labels, lowest, seed)
        normalizer.warn_of_problems()
    return [replace(each, normalizer=normalizer) if each.needs_c else each for each in found]
