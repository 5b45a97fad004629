"""What a family says of its outcome: how to read, compare, score, draw, summarize and check it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.courses import AtFixedTimes, Course
from pymc_npp.formula.families.estimands import Arms, Estimands, Extras, UnderArm
from pymc_npp.formula.families.fits import ArmFit, table_of_means
from pymc_npp.formula.priors import Priors, PriorScale
from pymc_npp.formula.studies.outcomes import LeftSide
from pymc_npp.formula.studies.units import OTHER_UNIT


class Outcome(NamedTuple):
    """Of one study: arrays if it is real, and pm.Data if it is planned."""

    y: Graph
    event: Graph = None
    totals: Array | None = None  # the patients of each row, if a row is not one patient
    visits: Array | None = None  # the row of each patient's each visit, with -1 for a missed one
    present: Graph = None  # whether a planned row is in the analysis


class ArmFigures(NamedTuple):
    """What a paper's table gives of one arm. A figure that it lacks is NaN."""

    n: float = np.nan
    mean: float = np.nan
    sd: float = np.nan
    events: float = np.nan
    exposure: float = np.nan

    def require(self, *names: str) -> None:
        if lacking := [name for name in names if np.isnan(getattr(self, name))]:
            raise ValueError(
                f"this family needs {listed(names)} for each arm, and there is no "
                f"{listed(lacking)}. Give the table those columns."
            )

    def require_patients_for_events(self) -> None:
        if self.events > self.n:
            raise ValueError(
                f"there are {self.events:g} events in {self.n:g} patients, who can have one each. "
                "Correct those figures or, for repeated events, use a family of counts."
            )


class EffectFigures(NamedTuple):
    """A published estimate of the treatment's effect, on the link scale."""

    value: float
    se: float
    n: float  # in both arms, or NaN


@dataclass(eq=False)
class Family(ABC):
    """Its tables of rows have the columns that `read` gives, and `offset`, `study` and `weight`."""

    history: pd.DataFrame
    is_vague: bool = True  # or else its default priors are weakly informative
    horizon: float | tuple[float, ...] | None = None
    breaks: Any = None
    effect_breaks: tuple[float, ...] = ()
    strata: Sequence[str] = ()  # their labels
    arm_count: int = 1
    visits: pd.Index | None = None  # in order, under the name of their column
    effects: Sequence[EffectFigures] = ()  # the published ones

    effect: ClassVar[str]  # what the treatment's coefficient is
    ratio: ClassVar[str] = ""  # what its exponential is
    scale: ClassVar[str]  # the keyword under which a paper's estimate of it is given
    level_estimand: ClassVar[str | None] = None  # one number for each arm, in a protocol's terms
    options: ClassVar[tuple[str, ...]] = ()  # those of from_formula that it takes
    course: ClassVar[Course] = AtFixedTimes()  # how a planned trial runs
    is_binary: ClassVar[bool] = False  # whether a planned patient's outcome is 0 or 1
    has_exposure: ClassVar[bool] = False  # whether an offset is the log of a time at risk
    has_informative_rows: ClassVar[bool] = False  # whether a few rows pin down a site's level
    has_curves: ClassVar[bool] = False  # whether it has the methods that are named for a curve
    has_proportional_hazards: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False  # whether the mean of some patients is that at their mean

    @property
    @abstractmethod
    def words(self) -> str: ...

    @property
    @abstractmethod
    def level(self) -> str:
        """What `level_of` gives."""

    @property
    def horizons(self) -> list[float]:
        return [] if self.horizon is None else np.ravel(self.horizon).tolist()

    @property
    def periods(self) -> list[str]:
        """Those in each of which the treatment has an effect of its own, if there are several."""
        return []

    @property
    def categories(self) -> list[str]:
        """Those of which an outcome is the position, if it is one."""
        return []

    # Reading, and comparing studies

    @classmethod
    @abstractmethod
    def read(cls, left: LeftSide) -> pd.DataFrame:
        """The column `y` and, where they apply, `event` and the totals `n`."""

    def mismatch(self, first: pd.DataFrame, second: pd.DataFrame) -> tuple[str, float] | None:
        """A measure of the outcome and its ratio in two studies, if that suggests another unit."""
        return None

    @abstractmethod
    def crude_level(self, rows: pd.DataFrame) -> tuple[float, float]:
        """That of some rows on the link scale, with no covariates, and its variance."""

    def misfit(self, rows: pd.DataFrame) -> tuple[str, str] | None:
        """A finding and its remedy, if a default that the history set does not suit the trial."""
        return None

    def absorbs_units(self, separate: Collection[str], shares_coefficients: bool) -> bool:
        """Whether each study may have its own unit, when these parameters are separate."""
        return "Intercept" in separate

    def separated(self, name: str) -> list[str]:
        """The parameters that this name in `separate` stands for."""
        return [name]

    def require_in_range(self, rows: pd.DataFrame) -> None:  # noqa: B027
        """Raise if the default priors do not reach these outcomes."""

    # Priors

    @property
    def extras(self) -> tuple[str, ...]:
        """Its parameters beside the coefficients."""
        return ()

    def extra(self, priors: Priors, key: str, name: str) -> tuple[Graph, str]:
        """Make one of the `extras`. Also name the variable by which a scenario gives it."""
        raise KeyError(key)

    @abstractmethod
    def prior_scale(self, is_shared: bool) -> PriorScale:
        """For the coefficients that the history informs, or for those that it does not."""

    def widening(self, extras: Extras) -> Graph | None:
        """A factor by which the priors of shared coefficients grow with the outcome's spread."""
        return None

    def in_intercept(self, extras: Extras, is_shared: bool) -> tuple[Graph | None, str]:
        """What the intercept's default prior has beside it, and that in words."""
        return None, ""

    def levers(self) -> dict[str, float]:
        """How far a unit of one of its `extras` moves the history's level."""
        return {}

    def site_unit(self, extras: Extras) -> Graph | None:
        """The parameter in whose units the sd between sites has its default prior, if any."""
        return None

    # The likelihood

    def of_patients(
        self, extras: Extras, in_stratum: Graph | None, in_arm: Graph | None, effect: Graph | None
    ) -> Extras:
        """The extras of some patients, who may differ in them by stratum or by arm.

        The flags have a column for each stratum or arm but the first, or are None if all are in
        that. It takes arrays as well as graphs.
        """
        return extras

    def observe(self, name: str, eta: Graph, outcome: Outcome, extras: Extras) -> None:
        """Real data are an observed variable, if PyMC has one. A plan's rows come and go."""
        distribution = self.distribution(eta, outcome, extras)
        if distribution is None or outcome.present is not None:
            pm.Potential(name, self.log_likelihood(eta, outcome, extras))
        else:
            observed = outcome.y.astype(distribution.dtype)
            pm.modelcontext(None).register_rv(distribution, name, observed=observed)

    def condensed(self, columns: Array, outcome: Outcome) -> tuple[Any, Outcome] | None:
        """Fewer rows with the same total likelihood, if the family has such.

        The predictor is linear in `columns`. The sparse matrix makes the new rows of those.
        """
        return None

    def log_likelihood(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        densities = self.log_density(eta, outcome, extras)
        return densities if outcome.present is None else densities * outcome.present

    def log_density(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph:
        return pm.logp(self.distribution(eta, outcome, extras), outcome.y)

    def distribution(self, eta: Graph, outcome: Outcome, extras: Extras) -> Graph | None:
        """PyMC's own, for a family that has one. Any other writes its `log_density` itself."""
        return None

    @abstractmethod
    def draw(self, eta: Array, extras: Extras, rng: np.random.Generator, so_far: Array) -> Array:
        """With a row for each patient and a column for each visit, after their times `so_far`."""

    # Estimands

    @abstractmethod
    def levels(self, patients: UnderArm, rows: pd.DataFrame) -> Estimands:
        """Those of one arm, whose own patients have these `rows`."""

    @abstractmethod
    def estimands(self, arms: Arms) -> Estimands:
        """Those of a treated arm against the control."""

    # Published summaries. Each is of a mix of patients, who have predictors `eta` and `shares`.

    @abstractmethod
    def arm_rows(self, figures: ArmFigures) -> pd.DataFrame:
        """Rows that have these figures, to stand for the arm in default priors and comparisons.

        A family that refuses here needs none of the three methods that follow.
        """

    def arm_level(self, figures: ArmFigures, eta: Graph, shares: Array) -> Graph:
        """The mix's mean, risk or rate, on the link scale."""
        raise NotImplementedError

    def arm_fit(self, figures: ArmFigures, level: Graph) -> tuple[Graph, float]:
        """The same on its own scale: as the model has it, and as it was published."""
        raise NotImplementedError

    def observe_arm(
        self, name: str, figures: ArmFigures, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        raise NotImplementedError

    @property
    def baseline_keys(self) -> tuple[str, ...] | None:
        """The `extras` that follow, with the intercept, from the level of a mix taken as a whole.

        None if the default priors stay on those of one patient.
        """
        return None

    def behind_curve(
        self, patients: Outcome, level: Graph, extras: Extras, rest: Graph, shares: Array
    ) -> tuple[Graph, Extras]:
        raise NotImplementedError

    def observe_curve(
        self, name: str, patients: Outcome, eta: Graph, shares: Array, extras: Extras
    ) -> None:
        raise NotImplementedError

    def curve_fit(
        self, rows: pd.DataFrame, eta: Graph, shares: Array, extras: Extras
    ) -> tuple[Graph, Any]:
        raise NotImplementedError

    def effect_rows(self, figures: EffectFigures) -> pd.DataFrame:
        """Rows that show the unit of a published effect, if it has one."""
        return pd.DataFrame()

    def untold(self, key: str, arms: Sequence[ArmFigures], explained: float = 0.0) -> float:
        """The default true value of one of the `extras`, if the history is only such arms.

        `explained` is the variance of the predictor among an arm's patients.
        """
        return np.nan

    def between_unit(self, extras: Extras) -> Graph | float:
        """That in which the sd between studies has its default prior."""
        return 1.0

    @abstractmethod
    def level_of(self, eta: Array, common: Array) -> Array:
        """A patient's mean outcome in one study. `common` is their predictor in a typical one."""

    # The report

    def tallies(self, rows: pd.DataFrame) -> dict[str, float]:
        """What the table of patients counts, beside the patients."""
        return {"events": int(rows["y"].sum())}

    def mean(self, eta: Graph) -> Graph:
        return eta

    def fit(self, eta: Graph, rows: pd.DataFrame, extras: Extras) -> tuple[Graph, Any]:
        """What the model predicts for some rows, and what was seen there."""
        sizes = (rows["weight"] * rows.get("n", 1)).to_numpy()
        return pt.dot(sizes / sizes.sum(), self.mean(eta)), rows["weight"] @ rows["y"] / sizes.sum()

    def show_fits(self, fits: Sequence[ArmFit], outcome: str) -> list[Any]:
        """`outcome` is the user's name for it."""
        return table_of_means(fits)


def log_rate(events: float, exposure: float) -> tuple[float, float]:
    """With its variance."""
    return float(np.log((events + 0.5) / exposure)), 1 / (events + 0.5)


def rate_mismatch(what: str, events: Array, exposures: Array) -> tuple[str, float] | None:
    """For two studies. Their ratio must be large, and surely so."""
    if not (exposures > 0).all():
        return None
    logs = np.log((events + 0.5) / exposures)
    return beyond_chance(what, logs[0] - logs[1], np.sqrt(np.sum(1 / (events + 0.5))))


def beyond_chance(what: str, log_ratio: float, error: float) -> tuple[str, float] | None:
    is_large = abs(log_ratio) > np.log(OTHER_UNIT)
    is_sure = abs(log_ratio) - 2 * error > np.log(OTHER_UNIT / 2)
    return (what, float(np.exp(log_ratio))) if is_large and is_sure else None
