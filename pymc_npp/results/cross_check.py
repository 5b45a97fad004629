"""The table of a cross-check, which the results of analyses and of designs both show."""

from dataclasses import dataclass

import pandas as pd

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.digits import shown
from pymc_npp.results.display import Sections, Shown

_EXPLANATION = (
    "Each figure is found again by PyMC's own log density, its random draws and NUTS. mcse is the "
    "error of the difference. A row would fail nine times in ten if it were off by its detectable "
    "size. A right result fails fewer than one table in a hundred."
)


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Shown):
    """The result of `cross_check`.

    Attributes
    ----------
    table : DataFrame
        A row for each check: the package's `value`, the same `by_pymc`, the Monte Carlo error
        `mcse` of their difference, the size of error that is `detectable`, and the `verdict`. That
        is "pass", "fail" or "inconclusive"; for the last, `note` says why.
    passed : bool
        Whether every row passed.
    """

    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool((self.table["verdict"] == "pass").all())

    @property
    def conclusion(self) -> str:
        verdicts = self.table["verdict"]
        total = len(verdicts)
        failed = verdicts == "fail"
        if failed.any():
            return (
                f"Plain PyMC contradicts {failed.sum()} of {total} figures: "
                f"{listed(verdicts.index[failed], 3)}. Do not use this result until that is "
                "explained. If log C is among them, fit the normalizer afresh."
            )
        if not self.passed:
            notes = self.table["note"][verdicts != "pass"]
            return (
                f"{len(notes)} of {total} checks are inconclusive: {notes.iloc[0]}. Write any "
                "random effects in non-centred form, or give the parameters tighter priors."
            )
        return f"Plain PyMC confirms all {total} figures."

    @property
    def problems(self) -> tuple[str, ...]:
        return () if self.passed else (self.conclusion,)

    def _sections(self) -> Sections:
        has_entries = (self.table != "").any()
        texts = self.table.loc[:, has_entries].copy()
        for column in ("value", "by_pymc", "mcse", "detectable"):
            pairs = self.table[[column, "mcse"]].to_numpy()
            texts[column] = [shown(value, error=error) for value, error in pairs]
        return [("Cross-check", [self.conclusion, texts.replace("nan", "-"), _EXPLANATION])]
