"""How a conclusion depends on a0, or on any other setting."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.analysis.claims import ClaimLike, CriteriaLike
from pymc_npp.analysis.curve import Sensitivity
from pymc_npp.analysis.limits import (
    MOST_DATA_VALUES,
    MOST_LEVELS,
    MOST_SURFACE_LEVELS,
    read_max_draws,
    read_precision,
    require_few_values,
)
from pymc_npp.analysis.over_a0 import trace_sensitivity, trace_weight
from pymc_npp.analysis.over_data import DataCurve
from pymc_npp.analysis.quantity import QuantityLike
from pymc_npp.analysis.question import read_question
from pymc_npp.analysis.study import studying
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import progress_bar
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Model, Roles, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.history import full_name
from pymc_npp.model.reading.power_model import read_borrowing
from pymc_npp.model.reading.variables import require_model
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.model.writing.thawed import scalar_data, thawed


@public_call
def sensitivity(
    model: Model,
    quantity: QuantityLike,
    *,
    a0: Any = None,
    values: Any = None,
    claim: ClaimLike | CriteriaLike | None = None,
    threshold: float = 0.95,
    interval: float = 0.95,
    source: Hashable | None = None,
    over: str = "a0",
    precision: float | None = None,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Sensitivity:
    """Find the posterior of a quantity at every fixed a0, or at other values of a pm.Data.

    Parameters
    ----------
    model : pm.Model
        From `borrow`, or written with `power_likelihood`; its a0 may be random or fixed.
    quantity : str or callable
        A parameter or Deterministic, an element such as ``"beta[treatment]"``, or a function
        from a posterior Dataset to one number for each draw.
    values : array_like, optional
        Those of `over` for the table. For a0 they are by default 25 from 0 to 1.
    a0 : array_like, optional
        Another name for `values`. Over a pm.Data, it gives the fixed a0 of ``.surface``.
    claim : str, callable or dict, optional
        Such as ``"< 0.15"``, or a function from the quantity's values to True and False. A dict
        has several that must all hold, each with its threshold: ``{"< 1": 0.975, "< 0.8": 0.5}``.
    threshold : float
        The probability at which the claim tips.
    interval : float
        The mass of the equal-tailed interval.
    source : label, optional
        Move this source's a0 alone, and hold the others at their posterior means or fixed
        values. By default all move together.
    over : str
        "a0"; "weight", the prior weight of a robust mixture, whose table has `posterior_weight`
        too; or a scalar pm.Data of any model, such as a bias or a prior's scale. At each of its
        values, C and any a0 from the data are found again.
    precision : float, optional
        Draw until the error of each mean is this share of its posterior sd, or warn if `max_draws`
        cannot buy that. By default about 4,000 effective draws give 0.02 or better. Where the tails
        leave no sd, it holds for the median, and half the shorter arm of the interval.
    name, potentials, max_draws, random_seed, progressbar
        As for `sample_prior`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> <borrowing>
    >>> npp.sensitivity(borrowing, "p", values=[0, 1]).table["mean"].round(2).tolist()
    [0.1, 0.14]
    """
    require_model(model)
    precision = read_precision(precision)
    max_draws = read_max_draws(max_draws)
    # "weight" may name a pm.Data too. A robust mixture's weight then comes first.
    is_data = over in scalar_data(model) if over == "weight" else over != "a0"
    require_few_values("values", values, MOST_DATA_VALUES if is_data else MOST_LEVELS)
    require_few_values("a0", a0, MOST_SURFACE_LEVELS if is_data else MOST_LEVELS)
    borrowing = checked_borrowing(model, name, potentials, plain=is_data)
    levels = None if a0 is None else _read_levels(a0)
    if source is not None and source not in (borrowing.labels or ()):
        raise ValueError(
            f"There is no source {source!r}. Choose from: {listed(borrowing.labels or ())}."
        )
    is_mixture_weight = over == "weight" and borrowing.discount.weights is not None
    if is_data and not is_mixture_weight:
        if source is not None:
            raise ValueError(f"With over={over!r}, leave out source.")
        if levels is not None and borrowing.is_plain:
            raise ValueError(f"With over={over!r}, leave out a0.")
        copy, data = thawed(model, over)
        own = read_borrowing(copy, borrowing.terms[0].info.group, borrowing.roles, plain=True)
        asked = full_name(model, quantity) if isinstance(quantity, str) else quantity
        question = read_question(copy, own, asked, claim, threshold, interval)
        with progress_bar("Sensitivity", progressbar) as report:
            curve = DataCurve(own, data, question, precision, max_draws, random_seed)
            result = curve.trace(values, levels, report)
        for problem in result.problems:
            warn_accuracy(problem)
        return result
    if a0 is not None and values is not None:
        raise ValueError("a0 and values are two names for one option. Pass values alone.")
    levels = levels if values is None else _read_levels(values)
    question = read_question(model, borrowing, quantity, claim, threshold, interval)
    wanted = question.quantity.graphs
    with studying(borrowing, "Sensitivity", max_draws, random_seed, progressbar, wanted) as study:
        trace = trace_sensitivity if over == "a0" else trace_weight

        def compute() -> tuple[Sensitivity, pd.DataFrame]:
            found = trace(study, question, levels, source)
            return found, found.table

        result = study.to_precision(precision, compute)
    return replace(result, problems=tuple(study.problems))


def _read_levels(a0: Any) -> Array:
    levels = np.atleast_1d(np.asarray(a0, dtype=float))
    if not (levels.ndim == 1 and levels.size and ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(
            f"a0 must be a list of numbers in [0, 1], not {a0}. To move one source, pass source=."
        )
    return levels
