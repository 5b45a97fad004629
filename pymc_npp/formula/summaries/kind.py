"""All that a formula may ask of a published summary. Each kind is one file of `published`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.request import Request
from pymc_npp.formula.studies.doubts import Doubt
from pymc_npp.results.chapters import Picture


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Published(ABC):
    """What a paper gives of one arm, or of one effect. Made by the functions of `published`.

    Attributes
    ----------
    n : float
        The patients behind it, or NaN.
    arm : optional
        Its arm, if the call named one.
    figures : tuple or None
        Those of a table's row, or of an estimate.
    means : dict
        The published means of covariates, among whatever else a table has.
    """

    n: float
    arm: Any = None
    figures: Any = None
    means: Mapping[str, Any] = field(default_factory=dict)

    is_of_an_arm: ClassVar[bool] = True  # or else of one arm's difference from the control
    has_patients: ClassVar[bool] = False  # whether it gives each one's outcome

    @property
    @abstractmethod
    def words(self) -> str:
        """What was published, for the report and for messages."""

    def __repr__(self) -> str:
        return f"<published: {self.words}>"

    @property
    def cells(self) -> Mapping[str, Any]:
        """Its row in the frame of its study."""
        return self.means

    @abstractmethod
    def rows(self, family: Family) -> pd.DataFrame:
        """They stand for it in default priors and comparisons. It raises if the family is unfit."""

    def doubts(self, request: Request, study: str) -> Iterator[Doubt]:
        yield from ()

    @abstractmethod
    def observe(self, name: str, family: Family, eta: Graph, shares: Array, extras: Extras) -> None:
        """Write its likelihood, for a mix of patients with these predictors and shares."""

    def behind(
        self, family: Family, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        """The intercept and baseline under which an arm, taken as a whole, has these.

        `rest` is all but the intercept of each patient's predictor.
        """
        raise NotImplementedError

    def fit(
        self, family: Family, eta: Graph, shares: Array, extras: Extras
    ) -> tuple[Graph, Any] | None:
        """What the model predicts for it and what was seen, as a family's `fit` gives them."""
        return None

    def picture(self, title: str) -> Picture | None:
        return None
