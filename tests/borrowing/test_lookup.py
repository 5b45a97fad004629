"""`normalizer_of`, and which sources' rows must be possible."""

import pymc as pm
import pytest

import pymc_npp as npp
from tests.tools import QUIET


def test_each_kind_of_a0_that_has_a_normalizer_gives_it(binomial, normalizer):
    for a0 in (None, npp.discounts.robust(0.8), npp.discounts.empirical_bayes()):
        model = npp.borrow(binomial.model, "pilot", a0=a0, normalizer=normalizer, **QUIET)
        assert npp.normalizer_of(model) is normalizer


def test_a_model_without_one_says_why(binomial):
    with pytest.raises(ValueError, match="does not borrow"):
        npp.normalizer_of(binomial.model)
    with pytest.raises(TypeError, match=r"pm\.Model"):
        npp.normalizer_of("model")
    for a0, text in ((0.5, "0.5"), (npp.discounts.by_conflict(lambda p: 1), "1, by the conflict")):
        with pytest.raises(ValueError, match=f"a0 is fixed at {text}.*needs no C"):
            npp.normalizer_of(npp.borrow(binomial.model, "pilot", a0=a0, **QUIET))


def test_a_model_written_by_hand_with_two_a0(normalizer):
    with pm.Model() as plain:
        pm.Binomial("old", 50, pm.Beta("q", 1, 1), observed=5)
    other = npp.fit_normalizer(plain, "old", **QUIET)
    with pm.Model() as model:
        p, q = pm.Beta("p", 1, 1), pm.Beta("q", 1, 1)
        a0 = npp.NormalizedPowerPrior("a0", normalizer)
        npp.power_likelihood("pilot", pm.Binomial.dist(100, p), observed=20, a0=a0)
        assert npp.normalizer_of(model) is normalizer
        b0 = npp.NormalizedPowerPrior("b0", other)
        npp.power_likelihood("old", pm.Binomial.dist(50, q), observed=5, a0=b0)
    with pytest.raises(ValueError, match=r"as name=. This model has: 'a0', 'b0'"):
        npp.normalizer_of(model)
    assert npp.normalizer_of(model, name="b0") is other


def test_an_a0_of_zero_excuses_only_its_own_sources_rows():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("good", 10, p, observed=[3, 4])
        pm.Binomial("bad", 10, p, observed=[3, 11])
    sources = {"good": "good", "bad": "bad"}
    assert npp.borrow(model, sources, a0=[0.5, 0]).free_RVs
    with pytest.raises(ValueError, match="not finite for 'bad' in rows 1"):
        npp.borrow(model, sources, a0=[0, 0.5])
