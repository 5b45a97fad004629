import os
import re

# Tests run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET

# These test what differs between the PyMC series: graphs, samplers, containers and saved files.
BY_SERIES = re.compile(
    r"tests/(model/|normalizer/test_(blended|storage)|basics/test_process"
    r"|borrowing/test_(borrow|distribution|samplers|earlier)"
    r"|analysis/test_(posterior_draws|over_data|heavy_tails|cross_check.py::test_a_right)"
    r"|design/test_(batches|data|properties|checkpoints.py::test_(a_)?(released|two_sources))"
    r"|design/test_claims.py::test_dunnetts_error"
    r"|formula/test_(families.py::.*(hand|fitted.weibull|sums_of_squares)|saved|estimands)"
    r"|formula/test_(studies|frames|between.py::test_the_map)|test_r.py::.*reaches_this_python"
    r"|published/test_(input|likelihoods.py::test_the_curve_of_a_mix))"
)
# Slow tests that CI has no time for.
FOR_A_RELEASE = re.compile(
    r"test_(a_tilt_is_caught_in_a_regression|a_product_of_single|a_large_stated_error"
    r"|the_papers_method_loaded|a_sum_of_more_terms|every_kind_of_discount.a0[12]"
    r"|cross_check.py::test_many_sources"
    r"|thirty_sources_are_fitted|plain_pymc_takes_it.mmrm|the_stent_design_exactly"
    r"|pairs_of_the_logistic"
    r"|logistic_studies_that_lie_far_apart|counts_under_wide_priors"
    r"|every_family_recovers_its_estimand.(?!ordinal|lognormal|mmrm)"
    r"|a_report_says_what_was_fitted.(?!ordinal|weibull|mmrm)"
    r"|a_planned_trial_borrows_from_a_summary_alone.(?!bernoulli|weibull)"
    r"|a_summary_of_older_patients_gives_nearly_their_posterior.(?!bernoulli|weibull)"
    r"|every_discount_and_check_takes_a_table_with_covariates.a0[123]"
    r"|a_distribution_as_likelihood_and_as_prior.[I-Z]"
    r"|within_the_promised_error.(ten |different|six|the same|small|non-|beta|gamma|dropout"
    r"|interc))"
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--ci", choices=["all", "series"], help="what CI runs on each PyMC series")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite uses the cores. A file stays on one worker, which shares its fixtures."""
    is_whole = config.args_source is config.ArgsSource.TESTPATHS
    is_unset = getattr(config.option, "numprocesses", 0) is None
    if is_whole and is_unset and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = min(os.cpu_count(), 4), "loadfile"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (share := config.getoption("ci")) is not None:
        others = {
            i for i in items if i.get_closest_marker("slow") and FOR_A_RELEASE.search(i.nodeid)
        }
        others |= {i for i in items if share == "series" and not BY_SERIES.search(i.nodeid)}
        config.hook.pytest_deselected(items=list(others))
        items[:] = [item for item in items if item not in others]


@pytest.fixture(scope="session")
def binomial():
    return cases.binomial()


@pytest.fixture(scope="session")
def normalizer(binomial):
    return npp.fit_normalizer(binomial.model, "pilot", **QUIET)


@pytest.fixture(scope="session")
def borrowing(binomial, normalizer):
    return npp.borrow(binomial.model, "pilot", normalizer=normalizer)


@pytest.fixture(scope="session")
def vaccine():
    return cases.vaccine()


@pytest.fixture(scope="session")
def joint_normalizer(vaccine):
    return npp.fit_normalizer(vaccine.model, vaccine.historical, **QUIET)


@pytest.fixture(scope="session")
def nine_studies():
    return cases.studies(9, 2)


@pytest.fixture(scope="session")
def blended(nine_studies):
    return npp.fit_normalizer(nine_studies.model, nine_studies.historical, **QUIET)
