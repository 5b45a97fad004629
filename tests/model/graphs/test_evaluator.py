"""The NumPy evaluator against PyTensor, which shares none of its code."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace, vectorize_graph

from pymc_npp.basics import internals
from pymc_npp.model.graphs import batching, elementwise
from pymc_npp.model.graphs.densities import gradient_of
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.running import interpret, stabilized
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.observed import observation
from pymc_npp.model.reading.space import Space
from tests.model.graphs.distributions import DISTRIBUTIONS, NO_DENSITY_OF_THEIR_OWN, S, add
from tests.tools import PYTHON, SEED

pytestmark = pytest.mark.filterwarnings("ignore:.*(Wishart|object mode)")


def test_the_sweep_has_every_distribution():
    assert set(pm.distributions.__all__) == set(DISTRIBUTIONS) | NO_DENSITY_OF_THEIR_OWN


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_as_likelihood_and_as_prior(name):
    if name == "PolyaGamma":
        pytest.importorskip("polyagamma")
    with pm.Model() as model:
        m, s = pm.Flat("m"), pt.exp(pm.Flat("log_s"))
        if name not in ("Flat", "HalfFlat", "LKJCorr"):
            add(name, "y", m, s, observed=True)
        # PyMC 5 has no transform for a Wishart prior. A discrete prior has no coordinates.
        if np.asarray(DISTRIBUTIONS[name][1]).dtype.kind != "i" and (
            name != "Wishart" or pm.__version__ >= "6"
        ):
            add(name, "prior", m, s)
    space = Space(model, model.free_RVs)
    points = space.start + np.random.default_rng(SEED).uniform(-0.3, 0.3, (5, len(space.start)))
    likelihoods = [observation(model, rv.name).logp for rv in model.observed_RVs]
    density = Density(space, [space.log_prior(), *likelihoods])

    # Some coordinates are our own, so PyMC's density is taken of the parameters themselves.
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    values = {plain.rvs_to_values[rv]: space.express([model[rv.name]])[0] for rv in plain.free_RVs}
    logp = pm.pytensorf.rewrite_pregrad(graph_replace(plain.logp(), values, strict=False))
    logp += space.express([space.log_jacobian()])[0]
    outputs = [logp]
    if name != "PolyaGamma":
        outputs.append(pt.grad(logp, space.x, disconnected_inputs="ignore"))
    # Each operation is held to compiled code below, so here PyTensor's interpreter will do.
    oracle = pm.compile([space.x], outputs, on_unused_input="ignore", mode=PYTHON)
    expected = [np.array(column) for column in zip(*map(oracle, points), strict=True)]

    assert np.isfinite(expected[0]).all()
    assert density.evaluate(points)[0].sum(axis=1) == pytest.approx(expected[0], rel=1e-6)
    if name != "PolyaGamma":
        terms, gradient = density.evaluate(points, np.ones(1 + len(likelihoods)))
        assert terms.sum(axis=1) == pytest.approx(expected[0], rel=1e-6)
        assert gradient == pytest.approx(expected[1], rel=1e-5, abs=1e-6)
        arguments = np.zeros(1, int), points.T[None], np.ones((1, density.size, len(points)))
        for single, error in ((False, 1e-9), (True, 2e-3)):
            [found] = density.slopes_in_groups(single).given([()])(*arguments)
            known = np.isfinite(found.T)
            assert found.T[known] == pytest.approx(
                np.hstack([terms, gradient])[known], error, error
            )


def compare(x, data, outputs, values):
    """Returns the NumPy forms that were used, with the graphs rewritten and as they are."""
    points = np.random.default_rng(SEED).uniform(0.1, 0.9, (4, x.type.shape[0]))
    oracle = pytensor.function([x, *data], outputs, on_unused_input="ignore")
    expected = list(zip(*(oracle(point, *values) for point in points), strict=True))
    rules = set()
    for graphs in (outputs, stabilized(outputs)):
        evaluator = Evaluator(x, data, graphs)
        many, one = (
            evaluator(points, *values),
            interpret([x, *data], graphs)(points[0], *values),
        )
        for graph, truth, batch, single in zip(outputs, expected, many, one, strict=True):
            close = {"rtol": 2e-5, "atol": 2e-5, "err_msg": str(graph)}
            np.testing.assert_allclose(batch, np.array(truth), **close)
            np.testing.assert_allclose(single, truth[0], **close)
        rules |= evaluator.program.rules
    return rules


@pytest.mark.parametrize("single", [False, True])
def test_groups_of_points_each_see_their_own_data(single):
    x, table = pt.vector("x", shape=(9,)), pt.matrix("table", shape=(3, 3))
    a, matrix, counts = x[:3], x.reshape((3, 3)), pt.lvector("counts", shape=(3,))
    factor = pt.linalg.cholesky(matrix @ matrix.T + S)
    outputs = [
        table @ a + a @ table + S @ a + pt.dot(table[0], a) + (table @ matrix + matrix @ S)[1],
        pt.switch(counts > 1, pt.gammaln(counts + a), pt.psi(a)) + pt.second(a, table[2]),
        (table[0] * pt.exp(a)) ** x[4] + pt.log(table[1] / pt.exp(a)) + (-a) ** 3 + a**counts,
        pt.softplus(a) + pt.log1p(a) + pt.log1mexp(-a) + pt.switch(counts >= 0, table[1], a),
        pt.concatenate([table[0], a]) + pt.inc_subtensor(table[1][[0, 0]], a[:2]).sum(),
        pt.linalg.solve_triangular(factor, table, lower=True).sum(axis=0),
    ]
    outputs = [pt.specify_shape(each, (6 if k == 4 else 3,)) for k, each in enumerate(outputs)]
    rng, sets = np.random.default_rng(SEED), np.array([2, 0, 2, 1])
    data = [(rng.uniform(0.5, 2, (3, 3)), rng.integers(4, size=3)) for _ in range(3)]
    points, evaluator = rng.uniform(0.1, 0.9, (4, 9, 5)), Evaluator(x, [table, counts], outputs)
    oracle = pytensor.function([x, table, counts], pt.concatenate(outputs), mode=PYTHON)
    expected = [
        [oracle(at, *data[k]) for at in group.T] for group, k in zip(points, sets, strict=True)
    ]
    found = evaluator.in_groups(single).given(data)(sets, points)
    np.testing.assert_allclose(found.mT, expected, *[1e-4 if single else 1e-7] * 2)


def test_every_numpy_form_is_checked():
    x, index = pt.vector("x", shape=(9,)), pt.lvector("index")
    a, b, matrix = x[:3], x[3:6], x.reshape((3, 3))
    positive = matrix @ matrix.T + S
    functions = """neg abs sqr sign reciprocal sqrt exp expm1 log log1p softplus sigmoid floor ceil
    sin cos tanh cosh arctan arctanh erf erfc erfcx erfinv gamma gammaln psi isnan isinf"""
    pairs = """add mul sub true_div int_div mod pow maximum minimum lt le gt ge eq neq second
    gammainc gammaincc"""
    outputs = [
        pt.stack([getattr(pt, name)(a).astype("float64") for name in functions.split()]),
        pt.stack([getattr(pt, name)(a, b).astype("float64") for name in pairs.split()]),
        pt.switch(~(a > b) & (a > 0.3) | (b > 0.7), pt.log1mexp(-a), pt.clip(b, 0.3, 0.6)),
        pt.stack([f(matrix, axis=0) for f in (pt.sum, pt.prod, pt.max)]),
        pt.math.Min(axis=(1,))(matrix) + pt.betainc(a, b, a * b),
        pt.stack([pt.all(a > 0.2), pt.any(b > 0.7)]),
        pt.cumsum(matrix, axis=-1) + pt.cumprod(matrix, axis=0),
        pt.special.softmax(matrix, axis=0) + pt.special.log_softmax(matrix, axis=1),
        pt.concatenate([matrix, np.ones((3, 1)), a[:, None]], axis=-1),
        *pt.split(matrix, [1, 2], n_splits=2, axis=0),
        pt.alloc(a, 2, 3) + pt.diagonal(matrix) + pt.specify_shape(x[index][1:], (3,)),
        matrix[index] + matrix[::-1, [2, 0, 0]][index, :] + matrix[index, index][:, None],
        pt.inc_subtensor(matrix[index], a) + pt.set_subtensor(matrix[1:, 0], b[0]),
        pt.inc_subtensor(pt.zeros((3, 3))[index, 1], x[index]),
        vectorize_graph(pt.diag(vector := pt.vector(shape=(3,))), {vector: matrix}),
        pytensor.raise_op.Assert()(a, x[0] > 0),
        pt.dot(S, a) + pt.dot(a, S) + pt.dot(matrix, b) + pt.dot(a, b),
        pt.linalg.cholesky(positive) + pt.linalg.cholesky(positive, lower=False),
        pt.linalg.inv(positive) + pt.linalg.cho_solve((pt.tril(positive), True), matrix),
        pt.linalg.solve_triangular(positive, pt.stack([a, b]), lower=False, b_ndim=1),
        pt.linalg.solve_triangular(S, matrix, lower=True, unit_diagonal=True),
    ]
    rules = compare(x, [index], outputs, [np.array([2, 0, 2, 1])])
    known = elementwise.ARITHMETIC | elementwise.REAL | elementwise.TESTS | batching.RULES
    # Some releases of PyTensor build these from other operations.
    assert set(known) - rules <= {"Softmax", "LogSoftmax"}


@pytest.mark.parametrize("run", range(2))
def test_random_expressions_with_mixed_dtypes(run):
    rng = np.random.default_rng([SEED, run])
    x, dtypes = pt.vector("x", shape=(4,)), sorted(elementwise.DTYPES)
    data = [pt.vector(dtype=dtype, shape=(4,)) for dtype in dtypes]
    values = [rng.integers(0, 2 if dtype == "bool" else 4, 4).astype(dtype) for dtype in dtypes]
    unary = [pt.sigmoid, pt.tanh, pt.softplus, pt.abs, pt.sin, lambda v: (v * 1.0) ** 3 / 9]
    variadic = [pt.add, pt.mul, lambda u, v, w: pt.switch(u > 0.5, v, w)]
    variadic += [
        lambda u, v, w: pt.maximum(u, v) + (w < 0.6),
        lambda u, v, w: u * 0.5 - v / (w + 9.5),
    ]

    def grow(depth):
        if not depth:
            return x if rng.random() < 0.3 else data[rng.integers(len(data))]
        if rng.random() < 0.35:
            return unary[rng.integers(len(unary))](grow(depth - 1))
        # The last term keeps sums of small integers from overflowing, which C leaves undefined.
        operands = grow(depth - 1), grow(depth - 1), grow(depth - 1) + np.float32(0)
        return variadic[rng.integers(len(variadic))](*operands)

    outputs = [grow(2) * x for _ in range(8)]
    gradient = gradient_of(lambda terms: pt.stack(terms).sum(), [stabilized(outputs)], x)
    assert compare(x, data, [pt.stack(outputs), gradient], values)


def test_small_types_are_widened_before_they_are_combined():
    x, small, unsigned = pt.vector(shape=(1,)), pt.bvector(), pt.vector(dtype="uint8")
    outputs = [
        (x > 0) + ((x > 1) + (x - 2)),
        pt.mul(small, pt.constant(2, dtype="int8"), x / 2),
        pt.sigmoid(unsigned) + 0 * x,
    ]
    found = Evaluator(x, [small, unsigned], stabilized(outputs))(np.array([[2.0]]), [100], [3])
    assert np.ravel(found) == pytest.approx([2, 200, 0.952574])


def test_what_is_not_checked_goes_to_pytensor():
    x, wide = pt.vector("x", shape=(3,)), pt.vector(dtype="uint32", shape=(3,))
    outputs = [pt.arcsinh(x), wide * x, pt.sort(x)]
    assert not compare(x, [wide], outputs, [np.array([1, 2, 3], "uint32")]) - {"Cast"}


def test_a_private_name_that_is_gone_gives_one_clear_error():
    for owner in ("pymc.logprob.abstract", "pymc.gone", pm.Model()):
        with pytest.raises(ImportError, match=r"_gone.*tested on PyMC 5.28, 6.3 and 6.5"):
            internals.require(owner, "_gone")


def test_working_in_place_spoils_no_value_that_is_still_needed():
    x, data = pt.vector(shape=(6,)), np.arange(1.0, 7)
    grown = pt.exp(x)
    kept, viewed = grown + 1, pt.tanh(x)
    outputs = [
        x * 2,
        kept,
        kept * data * x[0] * x[1],
        viewed[::-1] + (viewed * 3),
        grown / (grown - 5),
    ]
    points = np.asfortranarray(np.random.default_rng(SEED).normal(size=(4, 6)))
    before, oracle = points.copy(), pytensor.function([x], outputs, mode="FAST_COMPILE")
    evaluator = Evaluator(x, [], outputs)
    for _ in range(2):
        found = evaluator(points)
        assert np.stack(found, axis=1) == pytest.approx(
            np.array([oracle(p.copy()) for p in before])
        )
    assert np.array_equal(points, before)


def test_a_simplex_is_not_continued_to_a_probability_above_one():
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(6))
        pm.Multinomial("y", 300, p, observed=[90, 50, 100, 10, 5, 45])
    space = Space(model, model.free_RVs)
    density = Density(space, [space.log_prior(), observation(model, "y").logp])
    points = 100 * np.random.default_rng(SEED).standard_cauchy((20_000, 5))
    assert density.evaluate(points)[0][:, 1].max() < 0


@pytest.mark.parametrize("threshold", [0.5, 9], ids=["some hold", "none holds"])
@pytest.mark.parametrize("shape", [(300,), (2, 1)], ids=["as large", "widened"])
def test_a_large_conjunction(threshold, shape):
    rng, x = np.random.default_rng(SEED), pt.vector(shape=(300,))
    points, mask = rng.random((5, 300)), rng.random(shape) < 0.5
    [found] = Evaluator(x, [], [(x > threshold) & mask], as_given=True)(points)
    assert np.array_equal(found, [(point > threshold) & mask for point in points])
