import os

# Tests run side by side, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=[0, 1], help="run one half of the `either` tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("half") is not None:
        either = [item for item in items if item.get_closest_marker("either")]
        others = either[1 - config.getoption("half") :: 2]
        config.hook.pytest_deselected(items=others)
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
