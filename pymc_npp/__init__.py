"""Normalized power priors for any PyMC model."""

from pymc_npp import discounts, plots, published
from pymc_npp.analysis.approximation import ApproximatePrior, approximate_prior
from pymc_npp.analysis.checked import cross_check
from pymc_npp.analysis.curve import Sensitivity
from pymc_npp.analysis.evidence import Estimate, log_marginal_likelihood
from pymc_npp.analysis.report import Report, report
from pymc_npp.analysis.sampling import sample_posterior, sample_prior
from pymc_npp.analysis.sensitivity import sensitivity
from pymc_npp.basics.docstrings import fill_examples
from pymc_npp.basics.versions import package_versions
from pymc_npp.basics.warning import AccuracyWarning
from pymc_npp.borrowing.borrow import borrow
from pymc_npp.borrowing.distribution import NormalizedPowerPrior
from pymc_npp.borrowing.earlier.source import Earlier, earlier
from pymc_npp.borrowing.fit import fit_normalizer
from pymc_npp.borrowing.likelihood import power_likelihood
from pymc_npp.borrowing.lookup import normalizer_of
from pymc_npp.design.history import like_history
from pymc_npp.design.operating import operating_characteristics
from pymc_npp.design.plan.scenarios import Restricted, restrict
from pymc_npp.design.predictive import predictive_probability
from pymc_npp.design.results import OperatingCharacteristics
from pymc_npp.design.search import FoundDesign, find_design
from pymc_npp.formula.building import from_formula
from pymc_npp.formula.plan import Planned, planned
from pymc_npp.formula.r import warn_of_bare_import
from pymc_npp.formula.weighting.balance import Balance, balance
from pymc_npp.model.reading.annotations import TrialPlan, annotate
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.sources import Rows, rows, rows_by
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.paper.model import UnppDraws
from pymc_npp.paper.steps import fit_mixture, sample_unpp, unpp_model
from pymc_npp.results.cross_check import CrossCheck

__version__ = package_versions()["pymc_npp"]

__all__ = [
    "AccuracyWarning",
    "ApproximatePrior",
    "Balance",
    "CrossCheck",
    "Discount",
    "Earlier",
    "Estimate",
    "FoundDesign",
    "NormalizedPowerPrior",
    "Normalizer",
    "OperatingCharacteristics",
    "Planned",
    "Report",
    "Restricted",
    "Rows",
    "Sensitivity",
    "TrialPlan",
    "UnppDraws",
    "annotate",
    "approximate_prior",
    "balance",
    "borrow",
    "cross_check",
    "discounts",
    "earlier",
    "find_design",
    "fit_mixture",
    "fit_normalizer",
    "from_formula",
    "like_history",
    "log_marginal_likelihood",
    "normalizer_of",
    "operating_characteristics",
    "planned",
    "plots",
    "power_likelihood",
    "predictive_probability",
    "published",
    "report",
    "restrict",
    "rows",
    "rows_by",
    "sample_posterior",
    "sample_prior",
    "sample_unpp",
    "sensitivity",
    "unpp_model",
]

fill_examples(getattr(module, name) for module in (discounts, plots) for name in module.__all__)
fill_examples(globals()[name] for name in __all__)
warn_of_bare_import()
