"""A published result for each method whose own tests against one are too slow for `pytest`."""

import pytest

from pymc_npp.validation import published
from tests.tools import SEED


@pytest.mark.parametrize(
    "case", [published._vaccine, published._tipmap, published._schmidli, published._prediction]
)
def test_a_published_result_is_reproduced(case):
    _, figures = published.reproduce(case, SEED)
    assert len(figures)
    assert figures["as expected"].all(), figures
