import base64
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from tests import cases
from tests.tools import QUIET

AWKWARD = "<script>document.title='run'</script><img src=x>$\\oops$ {{ 7 * 7 }}"
ROWS = np.random.default_rng(0).normal(1, 1, (2, 30))


@pytest.fixture(scope="module")
def model():
    with pm.Model() as plain:
        mu, sd = pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 2)
        pm.Normal("old", mu, sd, observed=ROWS[0])
        pm.Normal("new", mu, sd, observed=ROWS[1])
    with pytest.warns(npp.AccuracyWarning):
        return npp.borrow(plain, {AWKWARD: "old"}, tolerance=1e-6, max_draws=20_000, **QUIET)


@pytest.fixture(scope="module")
def pages(model, tmp_path_factory):
    def rule(draws):
        return draws["mu"].mean() > 0.5  # </pre><script>

    folder = tmp_path_factory.mktemp("pages")
    npp.report(model, "mu", claim="> 0", title=AWKWARD, **QUIET).save(folder / "analysis.html")
    npp.operating_characteristics(
        model,
        {AWKWARD: {"mu": 1, "sd": 1}},
        success=rule,
        quantity="mu",
        compare={AWKWARD: 0},
        trials=20,
        **QUIET,
    ).save(folder / "design.html", title=AWKWARD)
    return sorted(folder.iterdir())


def test_a_page_is_one_file_with_warnings_first_and_no_rows(pages):
    analysis, design = (path.read_text() for path in pages)
    for text in (analysis, design):
        assert "<script" not in text and "<img src=x" not in text and "{{ 7 * 7 }}" in text
        assert all(
            source.startswith(("data:", "#"))
            for source in re.findall(r'(?:src|href)="([^"]*)', text)
        )
        assert text.index("Raise max_draws") < text.index("Conclusion")
        words = re.sub(r'"data:[^"]*', "", text)
        assert sum(f"{value:.4g}" in words for value in ROWS.ravel()) < 8  # a few match by chance
    for phrase in (
        "The criterion is met",
        "Beta(1, 3)",
        "most likely at a0",
        "mean of new",
        "HalfNormal(2)",
        "Uniform(0, 1)",
    ):
        assert phrase in analysis
    assert "&lt;/pre&gt;&lt;script&gt;" in design


def test_a_failed_save_leaves_the_old_page(borrowing, tmp_path, monkeypatch):
    report = npp.report(borrowing, "p", **QUIET)
    (tmp_path / "page.html").write_text("old")

    def full_disk(descriptor):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        report.save(tmp_path / "page.html")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_search_that_fails_has_a_page(tmp_path):
    def build(size):
        return npp.borrow(cases.binomial(y=0, n=size).model, "pilot", a0=0)

    targets = {"null": {"p": 0.3}, "alternative": {"p": 0.15}, "alpha": 0.05, "power": 0.8}
    with pytest.warns(UserWarning, match="closest"):
        found = npp.find_design(build, [10, 12], quantity="p", claim="< 0.3", **targets, **QUIET)
    found.save(tmp_path / "page.html")
    assert "No design meets" in (tmp_path / "page.html").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_labels_as_text_and_prints(pages, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", f"--user-data-dir={tmp_path}", *(f"--{flag}" for flag in flags.split())]
    for page in pages:
        run = {"capture_output": True, "text": True, "check": True, "timeout": 120}
        shown = subprocess.run([*command, "--dump-dom", page.as_uri()], **run).stdout
        assert "<title>&lt;script&gt;document.title" in shown and "<script" not in shown
        subprocess.run([*command, f"--print-to-pdf={tmp_path / 'page.pdf'}", page.as_uri()], **run)
        assert 2 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "page.pdf").read_bytes())) <= 7


def test_weights_and_other_scripts_are_shown(tmp_path):
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=np.arange(60) % 3 == 0)
    history = {"历史对照": npp.rows("y", np.arange(60) < 40, weights=np.linspace(0.1, 0.6, 40))}
    report = npp.report(npp.borrow(model, history, **QUIET), "p", **QUIET)
    assert report.description.sources.iloc[0].tolist()[:2] == pytest.approx([40, 14])
    with warnings.catch_warnings(action="error"):
        report.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    pictures = [base64.b64decode(each).decode() for each in re.findall(r'base64,([^"]*)', page)]
    assert any("历史对照</text>" in each for each in pictures)
    assert "Its 40 patients have weights" in page
    for value, error in re.findall(r"\.(\d+) ± \d+\.(\d+)", page):
        assert len(value) == len(error)
