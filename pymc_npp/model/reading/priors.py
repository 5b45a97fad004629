"""What is known of a prior's total mass. The answer is "unknown" unless it is listed here."""

from enum import Enum

from pymc_npp.basics.internals import default_transform
from pymc_npp.basics.types import Graph, Model
from pymc_npp.model.graphs.tools import is_rng


class Mass(Enum):
    ONE = "one"
    INFINITE = "infinite"
    UNKNOWN = "unknown"


# PyMC's classes, less "RV". The tests integrate each one, in the coordinates that we sample.
NORMALIZED = frozenset(
    """AsymmetricLaplace Beta Cauchy Dirichlet ExGaussian Exponential Gamma Gumbel HalfCauchy
    HalfNormal HalfStudentT InvGamma Kumaraswamy Laplace LogNormal Logistic Moyal MvNormal
    MvStudentT Normal Pareto Rice SkewNormal SkewStudentT StickBreakingWeights StudentT Triangular
    TruncatedNormal Uniform VonMises Wald WeibullBeta ZeroSumNormal""".split()  # noqa: SIM905
)
# Normalized if their parts are. Censoring and hurdles are not among them: they put mass on a
# point, which no density over the line can hold.
WRAPPERS = frozenset(["AutoRegressive", "Mixture", "RandomWalk"])
_USUAL_NAMES = {
    "WeibullBeta": "Weibull",
    "InvGamma": "InverseGamma",
    "NegBinomial": "NegativeBinomial",
}


def family(dist: Graph) -> str:
    """The name of one of PyMC's own distributions; '' for anyone else's, or for a subclass."""
    return family_of(dist.owner.op)


def family_of(op: object) -> str:
    kind = type(op)
    known = kind.__module__.startswith(("pymc.distributions.", "pytensor.tensor.random."))
    return kind.__name__.removesuffix("RV") if known else ""


def _parts(model: Model, dist: Graph) -> list[Graph]:
    """The unnamed distributions among a distribution's inputs, behind any reshaping."""
    parts = []
    waiting = [value for value in dist.owner.inputs if not is_rng(value)]
    seen = set(model.basic_RVs)
    while waiting:
        value = waiting.pop()
        if value.owner is None or value in seen:
            continue
        seen.add(value)
        draws = any(map(is_rng, value.owner.inputs))
        if draws or family(value) or hasattr(value.owner.op, "ndim_supp"):
            parts.append(value)
        else:
            waiting += value.owner.inputs
    return parts


def _mass_of_distribution(model: Model, dist: Graph) -> Mass:
    name = family(dist)
    if name == "Truncated":
        is_known = family_of(dist.owner.op.base_rv_op) in NORMALIZED
        return Mass.ONE if is_known and not _parts(model, dist) else Mass.UNKNOWN
    if name in ("Flat", "HalfFlat"):
        return Mass.INFINITE
    if not dist.dtype.startswith("float"):
        return Mass.UNKNOWN
    parts = [_mass_of_distribution(model, part) for part in _parts(model, dist)]
    if name in WRAPPERS and Mass.INFINITE in parts:
        return Mass.INFINITE
    if (name in NORMALIZED and not parts) or (name in WRAPPERS and set(parts) == {Mass.ONE}):
        return Mass.ONE
    return Mass.UNKNOWN


def mass_of(model: Model, rv: Graph) -> Mass:
    """The integral of a parameter's own density, given its parents."""
    # A transform can cut the support: of a proper prior, or down to where a flat one is proper.
    if constraint := constraint_of(model, rv):
        is_unbounded = constraint in ("log", "ordered")
        flat = _mass_of_distribution(model, rv) is Mass.INFINITE
        return Mass.INFINITE if flat and is_unbounded else Mass.UNKNOWN
    # Discrete parameters are summed over, and any of PyMC's own sums to one.
    if not rv.dtype.startswith("float") and family(rv):
        return Mass.ONE
    return _mass_of_distribution(model, rv)


def constraint_of(model: Model, rv: Graph) -> str:
    """Name a transform that may cut the prior's support, such as `ordered`; else return ''."""
    transform = model.rvs_to_transforms[rv]
    if transform is None or getattr(transform, "preserves_support", False):
        return ""
    default = default_transform(rv.owner.op, rv)
    is_default = type(transform) is type(default) and _bounds_code(transform) == _bounds_code(
        default
    )
    return "" if is_default else str(transform.name)


def _bounds_code(transform: object) -> object:
    """The code that gives an interval's bounds; None for any other transform."""
    return getattr(getattr(transform, "args_fn", None), "__code__", None)


def display_name(op: object) -> str:
    name = family_of(op).strip("_")
    return _USUAL_NAMES.get(name, name or "custom")
