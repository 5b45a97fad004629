from pymc_npp.borrow import borrow
from pymc_npp.common import AccuracyWarning
from pymc_npp.distribution import NormalizedPowerPrior
from pymc_npp.fit import fit_normalizer
from pymc_npp.likelihood import power_likelihood
from pymc_npp.model.sources import rows, rows_by
from pymc_npp.normalizer import Normalizer
from pymc_npp.unpp.steps import fit_mixture, sample_unpp, unpp_model
from pymc_npp.analysis.evidence import log_marginal_likelihood
from pymc_npp.analysis.prior import sample_prior
from pymc_npp.analysis.report import report
from pymc_npp.analysis.sensitivity import sensitivity
