"""Weight external patients so that they resemble the trial's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Array
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.formula.studies.frames import CURRENT, Studies, StudyFrame
from pymc_npp.formula.summaries.kind import Published
from pymc_npp.formula.weighting.covariates import Patients, read_covariates, row_digests
from pymc_npp.formula.weighting.propensity import (
    FEWEST_OLD,
    Scores,
    odds_weights,
    propensity,
    stratum_weights,
)
from pymc_npp.results.balance import BalanceRecord
from pymc_npp.results.display import Sections, Shown

_LARGE_DIFFERENCE = 0.25  # in sds
_MOST_BEYOND = 0.1  # of the trial's scores, above all of the history's
_CHANCE_BEYOND = 4  # over the history's size: a share that may lie beyond by chance alone
_FEW = 10  # patients
_LEAST_PULL = 0.4  # of a covariate that is named as telling the studies apart, beside the strongest


@dataclass(frozen=True, eq=False, repr=False)
class Balance(BalanceRecord, Shown):
    """The result of `balance`. With several histories, each table starts with their labels.

    Attributes
    ----------
    weights : Series
        One for each historical row, in their order.
    ess : float, or a Series by history
        The sum of the patients' weights: what a0 = 1 is worth.
    table : DataFrame
        For each covariate and level, its mean in the `current`, the `historical` and the
        `weighted` patients. `before` and `after` are the first less the other two, in the current
        trial's sd.
    strata : DataFrame or None
        Their scores, patients and `overlap`, the patients `borrowed`, and the `weight` of each.
    scores : DataFrame
        For each patient: the chance of being in the trial, whether they are, and their weight.
    problems : tuple of str
        The warnings raised.
    """

    @property
    def conclusion(self) -> str:
        how = (
            "by their odds of being in the trial"
            if self.method == "weights"
            else "by strata of their chance of being in the trial"
        )
        before, after = self.table[["before", "after"]].abs().max()
        return (
            f"The {(~self.scores['current']).sum()} historical patients are weighted {how}, and "
            f"then count as {np.sum(self.ess):.1f}. The largest standardized difference is "
            f"{before:.2f} before, and {after:.2f} after."
        )

    def _sections(self) -> Sections:
        strata = [] if self.strata is None else [self.strata]
        return [("Balance", [self.conclusion, self.table, *strata, *self.problems])]


@public_call
def balance(
    current: Any,
    historical: Any,
    covariates: str | Sequence[str],
    *,
    method: str = "weights",
    total: float | None = None,
    subject: str | None = None,
    vouch: str | Sequence[str] = (),
) -> Balance:
    """Weight historical patients by a logistic regression of being in the trial.

    It reads the covariates alone, so it can be settled before any outcome is seen.

    Parameters
    ----------
    current : data frame
        With a row for each patient, as the histories have.
    historical : data frame, or a dict of them by label
        Each is balanced against the trial on its own.
    covariates : list of str, or str
        Columns, or the right side of a formula, such as ``"~ ns(age, 3) + log(nodes)"``.
    method : {"weights", "strata"}
        The odds, scaled to sum to their effective size; or the strata of Wang et al. (2019).
    total : float, optional
        The patients that the strata of each history share. By default as many as the trial has.
    subject : str, optional
        For data in long form, the column of patients. Each then counts once.
    vouch : str or list of str
        As for `from_formula`.

    Returns
    -------
    Balance

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> trial = pd.DataFrame({"sex": [*"FFFM"] * 10})
    >>> registry = pd.DataFrame({"sex": [*"FM"] * 50})
    >>> round(npp.balance(trial, registry, ["sex"]).ess)
    80
    """
    if method not in ("weights", "strata"):
        raise ValueError(f"method must be 'weights' or 'strata', not {method!r}.")
    if total is not None and method != "strata":
        raise ValueError("total is for method='strata'. To borrow less with weights, lower a0.")
    studies = Studies.histories(historical, _patients).led_by(
        StudyFrame.of(current, "the current data")
    )
    if len(studies) < 2:
        raise TypeError("Pass the history as a data frame, or as a dict of them.")
    patients = read_covariates(covariates, studies, subject, vouch)
    count = int((patients.study == CURRENT).sum())
    total = count if total is None else number_between("total", total, 0, np.inf)
    found = [_balanced(patients, studies, k, method, total) for k in range(1, len(studies))]
    problems = [problem for each in found for problem in each.problems]
    for problem in problems:
        warn_accuracy(problem, UserWarning)

    def joined(parts: list[Any]) -> Any:
        """Stack one table of each history under its label, if they have labels."""
        if studies.labels is None or parts[0] is None:
            return parts[0]
        return pd.concat(parts, keys=studies.labels, names=["history"])

    sizes = [each.size for each in found]
    digests = [row_digests(study, patients.columns) for study in studies]
    return Balance(
        weights=joined([each.weights for each in found]),
        ess=sizes[0] if studies.labels is None else pd.Series(sizes, studies.labels, name="ess"),
        table=joined([each.table for each in found]),
        strata=joined([each.strata for each in found]),
        scores=joined([each.scores for each in found]),
        problems=tuple(problems),
        method=method,
        subject=subject,
        digests=dict(zip(studies.labels or [None], digests[1:], strict=True)),
        trial_digests=digests[CURRENT].iloc[patients.scored.index[:count]],
    )


class _OfOneHistory(NamedTuple):
    weights: pd.Series
    size: float
    table: pd.DataFrame
    strata: pd.DataFrame | None
    scores: pd.DataFrame
    problems: list[str]


def _patients(history: Any, name: str, title: str) -> StudyFrame:
    first = history[0] if isinstance(history, list) and history else history
    if isinstance(first, Published):
        raise TypeError(
            f"There are no patients to weigh in {name}, which is published. Leave it out here. "
            "from_formula matches the trial to its means."
        )
    return StudyFrame.of(history, name, title)


def _balanced(
    patients: Patients, studies: Studies, study: int, method: str, total: float
) -> _OfOneHistory:
    is_new, is_old = patients.study == CURRENT, patients.study == study
    name = studies[study].name
    scores = propensity(patients.scored[is_new].to_numpy(), patients.scored[is_old].to_numpy())
    culprits = _culprits(scores, patients.scored.columns)
    _, old_unmatched = scores.unmatched
    if scores.current.min() > scores.old.max() or old_unmatched.all():
        raise ValueError(
            f"There is no overlap between {name} and the current data: {culprits} tells them "
            "apart, and no weights can help. Check its coding and units, or use another history."
        )
    if method == "weights":
        weights, strata = odds_weights(scores), None
    else:
        weights, strata = stratum_weights(scores, total)
    if not weights.any():
        raise ValueError(
            f"No stratum has {FEWEST_OLD} patients of {name} who overlap with the trial's, mainly "
            f"by {culprits}. Use method='weights', or another history."
        )
    table = _differences(patients.shown[is_new], patients.shown[is_old], weights)
    by_patient = pd.Series(weights, patients.scored.index[is_old])
    by_row = by_patient[patients.first_row[studies.study_of_row == study]].to_numpy()
    columns = {
        "score": special.expit(np.r_[scores.current, scores.old]),
        "current": np.repeat([True, False], [is_new.sum(), is_old.sum()]),
        "weight": np.r_[np.ones(is_new.sum()), weights],
    }
    return _OfOneHistory(
        pd.Series(by_row, studies[study].frame.index, name="weight"),
        float(weights.sum()),
        table,
        strata,
        pd.DataFrame(columns),
        _problems(scores, weights, table, name, culprits),
    )


def _differences(trial: pd.DataFrame, old: pd.DataFrame, weights: Array) -> pd.DataFrame:
    table = pd.DataFrame({"current": trial.mean(), "historical": old.mean()})
    table["weighted"] = weights @ old.to_numpy() / weights.sum()
    # What is constant in the trial has only the history's sd.
    old_sds = old.std().where(old.nunique() > 1, 1)
    sds = trial.std().where(trial.nunique() > 1, old_sds)
    table["before"] = (table["current"] - table["historical"]) / sds
    table["after"] = (table["current"] - table["weighted"]) / sds
    return table


def _culprits(scores: Scores, names: pd.Index) -> str:
    """List the covariates that most tell a history from the trial."""
    pulls = pd.Series(np.abs(scores.pulls), names).sort_values(ascending=False)
    return listed(pulls.index[pulls >= _LEAST_PULL * pulls.iloc[0]], 5)


def _problems(
    scores: Scores, weights: Array, table: pd.DataFrame, study: str, culprits: str
) -> list[str]:
    found = []
    new_unmatched, old_unmatched = scores.unmatched
    new_count, old_count = len(scores.current), len(scores.old)
    beyond = new_unmatched | (scores.current > scores.old.max())
    if new_unmatched.any() or beyond.mean() > max(_MOST_BEYOND, _CHANCE_BEYOND / old_count):
        found.append(
            f"The overlap is poor: {beyond.sum()} of the trial's {new_count} patients have no "
            f"like in {study}, mainly by {culprits}. It says nothing of such patients. Restrict "
            "the trial to the others, or borrow less."
        )
    if old_unmatched.any():
        found.append(
            f"{old_unmatched.sum()} patients of {study} are separated from the trial's, mainly by "
            f"{culprits}, and get no weight. Apply the trial's entry criteria to it first."
        )
    heaviest_first = np.sort(weights)[::-1]
    holders = 1 + int(np.searchsorted(np.cumsum(heaviest_first), weights.sum() / 2))
    # Half of the weight should rest on a tenth of the smaller study, and on more than a few.
    fewest = max(0.1 * min(new_count, old_count), min(_FEW, 0.15 * old_count))
    if holders < fewest:
        found.append(
            f"Only {holders} of the {old_count} patients of {study} have half of its weight, "
            f"mainly by {culprits}. The result rests on those few. Use method='strata', or another "
            "history."
        )
    left = table.index[table["after"].abs() > _LARGE_DIFFERENCE]
    if len(left):
        found.append(
            f"After weighting, {study} still differs from the trial by more than "
            f"{_LARGE_DIFFERENCE} sd in {listed(left)}. Put that in the outcome's formula too."
        )
    return found
