import numpy as np
import pytest

from pymc_npp.analysis.study import Study
from pymc_npp.basics.findings import Finding
from pymc_npp.model.reading.power_model import read_borrowing
from pymc_npp.normalizer.reweight.checks import Checks
from pymc_npp.validation import calibration


def test_findings_of_one_kind_are_all_kept_unless_nothing_reaches_them(borrowing, monkeypatch):
    findings = [Finding.at("mixing", np.array([[a0]]), rhat=1.5) for a0 in (1, 0.02, 1e-6)]
    study = Study(read_borrowing(borrowing), [], 1, 10_000, lambda *_: None)
    monkeypatch.setattr(study.posterior, "check", lambda least: Checks({}, tuple(findings)))
    assert study.problems == [f"In the posterior: {each}" for each in findings[:2]]


@pytest.mark.slow
def test_the_calibration_fails_if_the_refits_ignore_the_current_data(monkeypatch):
    def without_data(borrowing, outputs, trials, a0, refit=calibration.refit_job):
        return refit(
            borrowing, outputs, [(data, {"new": np.array(False)}) for data, _ in trials], a0
        )

    monkeypatch.setattr(calibration, "refit_job", without_data)
    found = calibration.calibrate("Linear regression", 60, 1)
    assert found["p for the likelihood"].item() < 1e-6
