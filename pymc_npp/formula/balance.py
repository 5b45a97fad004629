"""Weight external patients so that they resemble the trial's."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_npp.analysis.display import Sections, Shown
from pymc_npp.common import Array, listed, number_between, warn_accuracy
from pymc_npp.formula.frames import CURRENT, Studies
from pymc_npp.formula.propensity import Scores, odds_weights, propensity, stratum_weights
from pymc_npp.formula.syntax import Parsed, parse
from pymc_npp.formula.terms import Design, require_labels, require_sound_levels
from pymc_npp.process import public_call

_LARGE_DIFFERENCE = 0.25  # in sds
_MOST_BEYOND = 0.1  # of the trial's scores, above all of the history's
_FEW = 10


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Shown):
    """The result of `balance`. With several histories, each table starts with their labels.

    Attributes
    ----------
    weights : Series
        One for each historical row, in their order.
    ess : float, or a Series by history
        The sum of the patients' weights: what a0 = 1 is worth.
    table : DataFrame
        For each covariate, its mean in the `current`, the `historical` and the `weighted` patients.
        `before` and `after` are the first less the other two, in the current trial's sd.
    strata : DataFrame or None
        Their scores, patients and `overlap`, the patients `borrowed`, and the `weight` of each.
    scores : DataFrame
        For each patient: the chance of being in the trial, whether they are, and their weight.
    problems : tuple of str
        The warnings raised.
    """

    weights: pd.Series
    ess: Any
    table: pd.DataFrame
    strata: pd.DataFrame | None
    scores: pd.DataFrame
    problems: tuple[str, ...]
    method: str
    subject: str | None
    # For each history, a digest of each row's covariates, by which `from_formula` knows its rows.
    digests: dict[Hashable, pd.DataFrame]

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
) -> Balance:
    """Weight historical patients by a logistic regression of being in the trial.

    It reads the covariates alone, so it can be settled before any outcome is seen.

    Parameters
    ----------
    current : data frame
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
    studies = Studies.of(current, historical)
    if len(studies.frames) < 2:
        raise TypeError("Pass the history as a data frame, or as a dict of them.")
    parsed = _read_covariates(covariates)
    table = _covariate_table(parsed, studies)
    patient = _patients(studies, table, subject)
    firsts = np.flatnonzero(patient == np.arange(len(patient)))
    design, study = Design(parsed, table.iloc[firsts], studies), studies.study_of_row[firsts]
    matrix = pd.DataFrame(design.matrix, firsts, pd.Index(design.labels, name="covariate")).iloc[
        :, 1:
    ]
    trial = matrix[study == CURRENT]
    total = len(trial) if total is None else number_between("total", total, 0, np.inf)

    parts: dict[str, list[Any]] = {name: [] for name in ("weights", "table", "strata", "scores")}
    problems, sizes, digests = [], [], {}
    for k, label in enumerate(studies.labels or [None], 1):
        old, frame = matrix[study == k], studies.frames[k]
        scores = propensity(trial.to_numpy(), old.to_numpy())
        is_apart = scores.current.min() > scores.old.max() or scores.unmatched[1].all()
        weights, strata = np.zeros(len(old)), None
        if not is_apart:
            weights, strata = (
                (odds_weights(scores), None)
                if method == "weights"
                else stratum_weights(scores, total)
            )
        if not weights.any():
            raise ValueError(
                f"There is no overlap between {studies.name(k)} and the current data: "
                f"{_culprits(scores, matrix.columns)} tells them apart, and no weights can help. "
                "Check its coding and units, or use another history."
            )
        differences = _differences(trial, old, weights)
        problems += _doubts(scores, weights, differences, studies.name(k))
        by_row = pd.Series(weights, old.index)[patient[studies.study_of_row == k]]
        parts["weights"].append(pd.Series(by_row.to_numpy(), frame.index, name="weight"))
        parts["table"].append(differences)
        parts["strata"].append(strata)
        columns = {"score": special.expit(np.r_[scores.current, scores.old])}
        columns["current"] = np.arange(len(trial) + len(old)) < len(trial)
        parts["scores"].append(
            pd.DataFrame(columns | {"weight": np.r_[np.ones(len(trial)), weights]})
        )
        sizes.append(float(weights.sum()))
        digests[label] = row_digests(frame, list(parsed.names))
    for problem in problems:
        warn_accuracy(problem, UserWarning)

    def joined(each: list[Any]) -> Any:
        if studies.labels is None or each[0] is None:
            return each[0]
        return pd.concat(each, keys=studies.labels, names=["history"])

    return Balance(
        ess=sizes[0] if studies.labels is None else pd.Series(sizes, studies.labels, name="ess"),
        problems=tuple(problems),
        method=method,
        subject=subject,
        digests=digests,
        **{name: joined(each) for name, each in parts.items()},
    )


def row_digests(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """For those of the columns that it has."""
    alone = Studies([frame], None)
    hashed = {
        name: pd.util.hash_array(alone.stacked(name).astype(str).to_numpy(object))
        for name in names
        if name in frame
    }
    return pd.DataFrame(hashed, range(len(frame)))


def _read_covariates(covariates: Any) -> Parsed:
    if isinstance(covariates, str) and "~" in covariates:
        if covariates.partition("~")[0].strip():
            raise ValueError("balance must not see an outcome. Start its formula with ~.")
        parsed = parse(covariates, has_outcome=False)
    else:
        names = [covariates] if isinstance(covariates, str) else list(map(str, covariates))
        parsed = Parsed(f"~ {' + '.join(names)}")
        parsed.terms = [(parsed.column(name),) for name in dict.fromkeys(names)]
    if not parsed.terms or parsed.offsets or parsed.groups:
        raise ValueError("covariates must list some columns, with no offset or random effect.")
    return parsed


def _covariate_table(parsed: Parsed, studies: Studies) -> pd.DataFrame:
    table = pd.DataFrame({name: studies.stacked(name) for name in parsed.names})
    require_labels(parsed, table)
    for name in parsed.names:
        if (gaps := table[name].isna()).any():
            raise ValueError(
                f"The covariate {name!r} is missing for {studies.where(gaps, table.index)}. Every "
                "patient needs a score, so impute it, or drop those rows."
            )
        if table[name].dtype == "category":
            table[name] = table[name].cat.remove_unused_categories()
            require_sound_levels(name, table[name], studies)
    return table


def _patients(studies: Studies, table: pd.DataFrame, subject: str | None) -> Array:
    """For each row, the first row of its patient."""
    if subject is None:
        return np.arange(len(table))
    keys = [studies.study_of_row, studies.stacked(subject, is_id=True).astype(object)]
    if (gaps := pd.isna(keys[1])).any():
        raise ValueError(f"{subject!r} is missing for {studies.where(gaps, table.index)}.")
    first = table.index.to_series().groupby(keys).transform("min").to_numpy()
    for name in table:
        if (changes := table[name].to_numpy() != table[name].to_numpy()[first]).any():
            raise ValueError(
                f"The covariate {name!r} changes within one {subject!r}, for "
                f"{studies.where(changes, table.index)}. Use its value at baseline."
            )
    return np.asarray(first)


def _differences(trial: pd.DataFrame, old: pd.DataFrame, weights: Array) -> pd.DataFrame:
    table = pd.DataFrame({"current": trial.mean(), "historical": old.mean()})
    table["weighted"] = weights @ old.to_numpy() / weights.sum()
    # What is constant in the trial has only the history's sd.
    sds = trial.std().where(trial.nunique() > 1, old.std().where(old.nunique() > 1, 1))
    before, after = ((table["current"] - table[name]) / sds for name in ("historical", "weighted"))
    return table.assign(before=before, after=after)


def _culprits(scores: Scores, names: pd.Index) -> str:
    pulls = pd.Series(np.abs(scores.pulls), names).sort_values(ascending=False)
    return listed(pulls.index[pulls >= 0.4 * pulls.iloc[0]], 5)


def _doubts(scores: Scores, weights: Array, table: pd.DataFrame, study: str) -> list[str]:
    names, found = _culprits(scores, table.index), []
    new, old = scores.unmatched
    beyond = new | (scores.current > scores.old.max())
    if new.any() or beyond.mean() > max(_MOST_BEYOND, 4 / len(weights)):
        found.append(
            f"The overlap is poor: {beyond.sum()} of the trial's {len(new)} patients have no like "
            f"in {study}, mainly by {names}. It says nothing of such patients. Restrict the trial "
            "to the others, or borrow less."
        )
    if old.any():
        found.append(
            f"{old.sum()} patients of {study} are separated from the trial's, mainly by {names}, "
            "and get no weight. Apply the trial's entry criteria to it first."
        )
    half = 1 + int(np.searchsorted(np.cumsum(np.sort(weights)[::-1]), weights.sum() / 2))
    if half < max(0.1 * min(len(new), len(old)), min(_FEW, 0.15 * len(old))):
        found.append(
            f"Only {half} of the {len(old)} patients of {study} have half of its weight, mainly by "
            f"{names}. The result rests on those few. Use method='strata', or another history."
        )
    if len(left := table.index[table["after"].abs() > _LARGE_DIFFERENCE]):
        found.append(
            f"After weighting, {study} still differs from the trial by more than "
            f"{_LARGE_DIFFERENCE} sd in {listed(left)}. Put that in the outcome's formula too."
        )
    return found
