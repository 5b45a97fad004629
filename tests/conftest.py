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

# These tests are of statistics or of docs, which are alike on both PyMC series, so CI shares them.
ALIKE = re.compile(
    r"tests/(laplace|reweight|analysis/test_(errors|real)|test_docs.py::test_the_(code|example)"
    r"|design/test_(claims|comparisons|design|entries|posteriors|reference|ties)"
    r"|formula/test_(balance|families|planned|terms.py::test_(every|plain|sites|units)))"
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=[0, 1], help="share tests with the other series")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The whole suite uses the cores. A file stays on one worker, which shares its fixtures."""
    is_whole = config.args_source is config.ArgsSource.TESTPATHS
    is_unset = getattr(config.option, "numprocesses", 0) is None
    if is_whole and is_unset and not hasattr(config, "workerinput"):
        config.option.numprocesses, config.option.dist = min(os.cpu_count(), 4), "loadfile"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("half")) is not None:
        shared = [i for i in items if ALIKE.search(i.nodeid)]
        others = set(shared[1 - half :: 2])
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
