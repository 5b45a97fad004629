from dataclasses import fields

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_npp as npp
from pymc_npp.analysis.page import analysis_page
from pymc_npp.results.analysis import ReportRecord
from tests.tools import QUIET

AWKWARD = "<b>$\\oops$</b>"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def report(borrowing):
    return npp.report(borrowing, "p", claim="< 0.15", **QUIET)


def test_plots_draw_on_the_axes_given(report, normalizer, joint_normalizer):
    _, axes = plt.subplots(7)
    assert npp.plots.forest(report, ax=axes[0]) is axes[0]
    assert [label.get_text() for label in axes[0].get_yticklabels()] == [
        "no borrowing",
        "borrowing",
        "pooling",
    ]
    a0, density = npp.plots.discount(report, ax=axes[1]).lines[0].get_data()
    assert np.trapezoid(a0 * density, a0) == pytest.approx(0.3928, abs=0.01)
    middle = npp.plots.sensitivity(report, axes=axes[2:5])[1]
    assert any("tips at a0 = 0.2" in text.get_text() for text in middle.get_legend().get_texts())
    top, _ = npp.plots.normalizer(normalizer, axes=axes[5:])
    assert "all checks passed" in top.get_title()
    assert len(npp.plots.normalizer([joint_normalizer] * 2)[0].lines) == 2


def test_the_density_of_a0_is_the_exact_one(report):
    a0 = (np.arange(2000) + 0.5) / 2000
    with_trial = special.betaln(21 + 20 * a0, 181 + 80 * a0)
    evidence = with_trial - special.betaln(1 + 20 * a0, 1 + 80 * a0)
    posterior, uniform = npp.plots.discount(report).lines
    x, density = posterior.get_data()
    exact = np.interp(x, a0, 2000 * special.softmax(evidence))
    assert density[x > 0.01] == pytest.approx(exact[x > 0.01], rel=0.02)
    assert (uniform.get_ydata() == 1).all()


def test_a_mixture_is_drawn_with_its_components(borrowing):
    prior = npp.approximate_prior(borrowing, "p", **QUIET)
    ax = npp.plots.approximate_prior(prior)
    ax.figure.canvas.draw()
    whole, *components = (line.get_ydata() for line in ax.lines)
    assert sum(components) == pytest.approx(whole)


def test_the_axis_names_the_source_that_moves(vaccine, joint_normalizer):
    model = npp.borrow(vaccine.model, vaccine.historical, normalizer=joint_normalizer)
    alone = npp.sensitivity(model, "p", a0=[0, 1], source="d", **QUIET)
    assert npp.plots.sensitivity(alone)[-1].get_xlabel() == "a0 of d"


def test_a_label_is_not_read_as_mathematics():
    with pm.Model(coords={"term": [AWKWARD]}) as model:
        beta = pm.Normal("beta", dims="term")
        pm.Normal("old", beta, 1, observed=[0.3])
        pm.Normal("new", beta, 1, observed=[0.5])
    borrowing = npp.borrow(model, {AWKWARD: "old"}, a0=0.5)
    report = npp.report(borrowing, f"beta[{AWKWARD}]", claim="> 0", **QUIET)
    drawn = npp.plots.forest(report), npp.plots.discount(report), npp.plots.sensitivity(report)[0]
    for ax in drawn:
        ax.figure.canvas.draw()


def test_a_bare_record_is_enough_for_a_page_and_its_plots(report):
    record = ReportRecord(**{field.name: getattr(report, field.name) for field in fields(report)})
    assert "The criterion is not met" in analysis_page(record, None)


@pytest.mark.parametrize("name", npp.plots.__all__)
def test_a_plot_refuses_another_class_of_the_same_name(name):
    columns = ["size"] if name in ("operating_characteristics", "picture") else []
    for kind in [*npp.__all__, "DataFrame"]:
        with pytest.raises(TypeError, match="This plot takes the result of"):
            getattr(npp.plots, name)(type(kind, (), {})(), *columns)
