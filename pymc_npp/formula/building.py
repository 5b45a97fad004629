"""From a formula and data frames to a PyMC model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.common import listed
from pymc_npp.formula.balance import Balance
from pymc_npp.formula.estimands import add_estimands, under_each_arm
from pymc_npp.formula.frames import CURRENT, Studies
from pymc_npp.formula.notes import notes_of
from pymc_npp.formula.plan import Planned
from pymc_npp.formula.predictor import Predictor
from pymc_npp.formula.priors import Graph
from pymc_npp.formula.prospective import write_planned
from pymc_npp.formula.stand_in import stand_in
from pymc_npp.formula.syntax import parse
from pymc_npp.formula.trial import Trial, read_trial
from pymc_npp.process import public_call
from pymc_npp.reading.annotations import annotate
from pymc_npp.reading.sources import rows
from pymc_npp.verbs.borrow import borrow


@public_call
def from_formula(
    formula: str,
    data: Any,
    historical: Any = None,
    *,
    family: str,
    treatment: str | None = None,
    control: Any = None,
    separate: str | Sequence[str] = (),
    priors: Any = None,
    balance: Balance | None = None,
    horizon: float | None = None,
    breaks: Sequence[float] | None = None,
    subject: str | None = None,
    visit: str | None = None,
    **options: Any,
) -> pm.Model:
    """Write a trial's model from R's kind of formula, and borrow from its history.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(years, relapsed) ~ arm + ns(age, 3) + (1 | site)"``.
    data : data frame or Planned
        The current trial, from pandas, polars or R; or for a design, the result of `planned`.
    historical : data frame, or a dict of them by label, optional
        One without the treatment column is all controls.
    family : str
        "gaussian", "bernoulli", "binomial", "poisson", "negativebinomial", "weibull", "piecewise"
        or "mmrm".
    treatment : str, optional
        The column of arms. Its coefficient is `effect`, and the model gets the family's estimands.
    control : optional
        The control arm. 0 or False needs no naming.
    separate : str or list of str
        The parameters of which each study has its own, such as "Intercept", "sigma" or "baseline".
    priors : dict or distribution, optional
        A ``.dist()`` by name, or one for all the coefficients as the formula writes them. The
        defaults are weak, follow the units of the data, and never look at the current outcomes.
    balance : Balance, optional
        Weights for the historical rows, from `balance` on the same frames.
    horizon : float, optional
        The time of `survival_difference` and `rmst_difference`.
    breaks : list of float, optional
        Between the pieces. By default they share out the history's events.
    subject, visit : str, optional
        The columns that place each row of repeated measures.
    **options
        Passed to `borrow`, as `a0` is.

    Returns
    -------
    pm.Model
        One that borrows, or without `historical` a plain one.

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> trial = pd.DataFrame({"arm": [0, 1], "cured": [12, 41], "others": [38, 59]})
    >>> registry = pd.DataFrame({"cured": [42], "others": [108]})
    >>> formula = "cbind(cured, others) ~ arm"
    >>> model = npp.from_formula(formula, trial, registry, family="binomial", treatment="arm")
    >>> report = npp.report(model, "risk_difference", claim="> 0")
    """
    if historical is None and (unused := options.keys() - {"random_seed", "progressbar"}):
        raise ValueError(
            f"With no history, there is no use for {listed(unused)}. Pass historical=."
        )
    own: dict[str, Any] = {"horizon": horizon, "breaks": breaks, "subject": subject, "visit": visit}
    plan, parsed = data if isinstance(data, Planned) else None, parse(formula)
    studies = (
        Studies.of(data, historical)
        if plan is None
        else stand_in(plan, parsed, historical, treatment, control, subject, visit)
    )
    trial = read_trial(parsed, studies, family, treatment, control, balance, **own)
    with pm.Model(model=None) as model:
        predictor = Predictor(
            trial, priors, [separate] if isinstance(separate, str) else separate or ()
        )
        bias = 0.0 if historical is None else pm.Data("bias", np.float64(0))
        names, etas, simulator = [predictor.priors.unused("current")], [], None
        if plan is not None:
            read = partial(_read_seen, formula, studies, family, treatment, control, own)
            simulator, arms = write_planned(names[CURRENT], predictor, plan, read)
        else:
            etas.append(_observe(names[CURRENT], predictor, CURRENT, 0))
            arms = under_each_arm(predictor) if treatment else []
        for study in range(1, len(studies.frames)):
            label = f"_{studies.labels[study - 1]}" if studies.labels else ""
            names.append(predictor.priors.unused(f"historical{label}"))
            etas.append(_observe(names[-1], predictor, study, bias))
        meanings = add_estimands(predictor, arms) if arms else {}
        annotate(
            patients=names[: bool(plan)] if family == "binomial" else names,
            potentials={names[CURRENT]: "current"} if trial.family.is_potential or plan else {},
            notes=notes_of(predictor, None if plan else etas, meanings, balance),
            parameters=predictor.parameters(),
            plan=simulator,
        )
    if historical is None:
        return model
    parts: list[Any] = names[1:]
    for k, name in enumerate(parts if balance else ()):
        own_rows = trial.data.iloc[trial.rows_of(k + 1)]
        weights = (own_rows.drop_duplicates("subject") if visit else own_rows)["weight"]
        parts[k] = rows(name, np.ones(len(weights), dtype=bool), weights=weights)
    sources = dict(zip(studies.labels, parts, strict=True)) if studies.labels else parts[0]
    return borrow(model, sources, **options)


def _observe(name: str, predictor: Predictor, study: int, bias: Graph) -> Graph:
    """Return the study's linear predictor."""
    trial, at = predictor.trial, predictor.trial.rows_of(study)
    eta, outcomes = predictor.eta(at, study) + bias, trial.data.iloc[at]
    eta += outcomes["offset"].to_numpy() if trial.parsed.offsets else 0
    trial.family.observe(name, eta, outcomes, predictor.extras(study))
    return eta


def _read_seen(
    formula: str, studies: Studies, family: str, treatment: Any, control: Any, own: Any, seen: Any
) -> Trial:
    studies = replace(studies, frames=[seen, *studies.frames[1:]], is_planned=False)
    return read_trial(
        parse(formula), studies, family, treatment, control, None, **own | {"horizon": None}
    )
