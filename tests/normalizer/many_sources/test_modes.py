"""The checks on the polynomials, on likelihoods whose modes are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_npp.normalizer.curves.polynomials import ModeFinder
from pymc_npp.normalizer.many_sources.band import Band
from pymc_npp.normalizer.many_sources.biases import audit
from pymc_npp.normalizer.many_sources.frame import Frame
from pymc_npp.normalizer.many_sources.polish import Polisher
from pymc_npp.normalizer.many_sources.regularity import has_rival_mode
from pymc_npp.normalizer.many_sources.sparse import fit_polynomials, up_to_degree
from pymc_npp.normalizer.many_sources.transport import in_blocks
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.target import Evaluation, Target
from tests.tools import SEED


@pytest.mark.parametrize(("df", "gap", "expected"), [(3, 8, True), (3, 2, False), (1e6, 8, False)])
def test_only_heavy_tails_that_are_far_apart_keep_a_mode_each(df, gap, expected):
    own_modes, a0 = np.array([[0.0], [gap]]), np.array([[1, 0.8], [0.7, 1], [1, 0]])

    def values_at(x):
        return np.hstack([stats.t.logpdf(x - own_modes.T, df), np.zeros_like(x)])

    line = np.linspace(0, gap, 2001)[:, None]
    modes = line[(values_at(line)[:, :2] @ a0.T).argmax(axis=0)]
    assert has_rival_mode(values_at, a0, modes, own_modes, np.random.default_rng(SEED)) is expected


def test_biases_are_measured_and_then_mostly_removed():
    # Three log rates, from 8 sources and a prior. Quartics leave a visible error.
    rng, frame = np.random.default_rng(SEED), Frame(np.zeros(3), np.eye(3))
    exposure = np.r_[np.full(8, 60.0), 1][:, None]
    events = exposure * np.exp(rng.uniform(-0.6, 0.6, (9, 3)))

    def evaluate(x, _):
        values = x @ events.T - np.exp(x).sum(axis=1, keepdims=True) * exposure.T
        return Evaluation(values[:, -1], values[:, :-1], None)

    z, target = rng.uniform(-0.8, 0.8, (3000, 3)), Target(evaluate, np.zeros((1, 3)))
    values = np.column_stack(evaluate(z, None)[1::-1])
    fit = fit_polynomials(z, values, np.ones(len(z)), up_to_degree(3, 4))
    start = events[..., None] * np.eye(3), events * np.log(events / exposure)
    rough = ModeFinder(fit.polynomials, *start, np.array([[-1.0] * 3, [1.0] * 3]), steps=5)
    band = Band(Region(np.zeros(8), np.ones(8)), np.full(8, 1 / 8), 0.01)
    a0 = band.draw(300, rough, rng)
    count, time = (np.column_stack([a0, np.ones(len(a0))]) @ each for each in (events, exposure))
    laplace = (count * np.log(count / time) - count - np.log(count) / 2).sum(axis=1)

    def errors(finder):
        mode = finder.mode(a0)
        return laplace - mode.value + np.linalg.slogdet(mode.precision)[1] / 2

    before, seen = (
        errors(rough),
        audit(target, frame, rough, band.few_and_far(1500, rough, rng), band.shares),
    )
    assert before.std() > 0.003
    assert np.std(audit(target, frame, rough, a0, band.shares).biases - before) < 0.1 * before.std()
    polisher = Polisher(fit, frame)
    once = replace(rough, polynomials=polisher.remove(seen))
    assert errors(once).std() < 0.7 * before.std()

    def biases(finder, a0):
        return audit(target, frame, finder, a0, band.shares)

    worst = biases(once, band.hardest(600, once, rng)).worst(20)
    twice = replace(rough, polynomials=polisher.remove(worst))
    # Not by their sd, since they mostly share a sign.
    assert np.linalg.norm(biases(twice, worst.a0).biases) < 0.9 * np.linalg.norm(worst.biases)
    assert errors(twice).std() < 0.3 * before.std()


@given(sources=st.integers(3, 32), least=st.sampled_from([0, 0.05]))
def test_the_search_for_biases_stays_in_the_band_and_tries_every_pair(sources, least):
    rng, shares = np.random.default_rng(SEED), np.full(sources, 1 / sources)
    normals = np.tile(np.eye(2), (sources + 1, 1, 1)), rng.normal(size=(sources + 1, 2))
    finder = ModeFinder(None, *normals, np.array([[-9.0] * 2, [9.0] * 2]), steps=0)
    band = Band(Region(np.full(sources, least), np.ones(sources)), shares, 0.5 / sources)
    a0 = band.hardest(300, finder, rng)
    assert least <= a0.min() <= a0.max() <= 1
    assert (a0 @ shares >= band.lowest).all()
    pairs = a0[((a0 == 1).sum(axis=1) == 2) & np.isin(a0, [least, 1]).all(axis=1)]
    assert len(np.unique(pairs, axis=0)) == sources * (sources - 1) // 2


@given(pairs=st.lists(st.sampled_from([8, 512, 20_000, 70_000]), min_size=1, max_size=12))
def test_blocks_come_back_in_order(pairs):
    found = in_blocks(lambda rows, count: np.array([rows, [count] * len(rows)]), np.array(pairs))
    assert found.tolist() == [list(range(len(pairs))), pairs]
