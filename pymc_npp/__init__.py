"""Normalized power priors for any PyMC model."""

from pymc_npp import discounts, pages, plots  # noqa: F401 (pages registers the HTML of each result)
from pymc_npp.analysis import from_data  # noqa: F401 (it registers how borrow finds such an a0)
from pymc_npp.analysis.approximation import approximate_prior
from pymc_npp.analysis.checked import cross_check
from pymc_npp.analysis.evidence import log_marginal_likelihood
from pymc_npp.analysis.prior_draws import sample_prior
from pymc_npp.analysis.report import report
from pymc_npp.analysis.sensitivity import sensitivity
from pymc_npp.common import AccuracyWarning, package_versions
from pymc_npp.design.operating import operating_characteristics
from pymc_npp.design.plan.scenarios import restrict
from pymc_npp.design.predictive import predictive_probability
from pymc_npp.design.search import find_design
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.sources import rows, rows_by
from pymc_npp.verbs.borrow import borrow
from pymc_npp.verbs.distribution import NormalizedPowerPrior
from pymc_npp.verbs.fit import fit_normalizer
from pymc_npp.verbs.likelihood import power_likelihood
from pymc_npp.verbs.paper.steps import fit_mixture, sample_unpp, unpp_model

__version__ = package_versions()["pymc_npp"]

__all__ = [
    "AccuracyWarning",
    "NormalizedPowerPrior",
    "Normalizer",
    "approximate_prior",
    "borrow",
    "cross_check",
    "discounts",
    "find_design",
    "fit_mixture",
    "fit_normalizer",
    "log_marginal_likelihood",
    "operating_characteristics",
    "plots",
    "power_likelihood",
    "predictive_probability",
    "report",
    "restrict",
    "rows",
    "rows_by",
    "sample_prior",
    "sample_unpp",
    "sensitivity",
    "unpp_model",
]
