"""The families. Each is one class, and no file outside this folder asks which one it has."""

from pymc_npp.formula.families.binary import Bernoulli, Binomial
from pymc_npp.formula.families.counts import NegativeBinomial, Poisson
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.families.lognormal import LogNormal
from pymc_npp.formula.families.normal import Gaussian, RepeatedMeasures
from pymc_npp.formula.families.ordinal import Ordinal
from pymc_npp.formula.families.piecewise import PiecewiseExponential
from pymc_npp.formula.families.weibull import Weibull

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "ordinal": Ordinal,
    "poisson": Poisson,
    "negativebinomial": NegativeBinomial,
    "weibull": Weibull,
    "piecewise": PiecewiseExponential,
    "lognormal": LogNormal,
    "mmrm": RepeatedMeasures,
}
