"""A small validation report, with one real case. CI runs the whole short form."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pymc as pm

import pymc_npp as npp
from pymc_npp.validation import __main__ as validation
from pymc_npp.validation import calibration, published
from tests.tools import SEED


def calibrated(p_with_c, p_without_c):
    """Stands in for `calibrate`, whose NUTS takes long to compile. A slow test runs that."""
    columns = {"normalized": [True, False], "p for a0": [p_with_c, p_without_c]}
    return lambda *_: pd.DataFrame(columns, index=["with C", "without C"])


def borrow_too_much(model, historical, a0=None, **options):
    return npp.borrow(model, historical, a0=a0 or pm.Beta.dist(1.2, 1), **options)


def test_the_report_passes_right_figures_and_names_wrong_ones(tmp_path, monkeypatch):
    # Unlike a new process, a thread sees the patches, and has nothing to import.
    monkeypatch.setattr(validation, "ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(validation, "_SHORT_MODELS", 1)
    monkeypatch.setattr(published, "QUICK_CASES", [published._published_estimate])
    path = tmp_path / "validation.html"

    monkeypatch.setattr(calibration, "calibrate", calibrated(0.4, 1e-5))
    assert validation.write_report(path, short=True, seed=SEED, workers=1)
    assert "5 of 5 checks came out as expected" in path.read_text(encoding="utf-8")

    monkeypatch.setattr(calibration, "calibrate", calibrated(1e-5, 0.4))
    monkeypatch.setattr(published, "borrow", borrow_too_much)
    assert not validation.write_report(path, short=True, seed=SEED, workers=1)
    page = path.read_text(encoding="utf-8")
    for wrong in ("mean of a0", "with C", "without C"):
        assert f"Not as expected: {wrong}." in page
    assert "Not as expected: empirical Bayes a0." not in page
