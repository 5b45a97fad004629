import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_npp as npp
from pymc_npp.normalizer import storage
from tests import cases

FIXTURES = Path(__file__).parents[1] / "fixtures"
REWEIGHT = FIXTURES / "normalizer_v1_reweight.json"
BLENDED = FIXTURES / "normalizer_v2_blended.json"


def test_a_round_trip_keeps_everything(normalizer, joint_normalizer, vaccine, blended, tmp_path):
    fits = (normalizer, cases.GRID), (joint_normalizer, vaccine.grid), (blended, cases.cube(9))
    for fit, a0 in fits:
        fit.save(tmp_path / "c.json")
        loaded = npp.Normalizer.load(tmp_path / "c.json")
        assert np.array_equal(loaded.log_c(a0), fit.log_c(a0))
        assert np.array_equal(loaded.stderr(a0), fit.stderr(a0))
        assert repr(loaded) == repr(fit)
        assert loaded.settings == fit.settings and "random_seed" in loaded.settings
        assert loaded.versions == fit.versions and "pymc" in loaded.versions
    assert [path.name for path in tmp_path.iterdir()] == ["c.json"]


@pytest.mark.parametrize("method", ["reweight", "unpp"])
def test_version_1_files_open_whole(method, binomial, tmp_path):
    path = FIXTURES / f"normalizer_v1_{method}.json"
    loaded = npp.Normalizer.load(path)
    assert loaded.log_c(cases.GRID) == pytest.approx(binomial.truth(), abs=0.15)
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
    npp.borrow(binomial.model, "pilot", normalizer=loaded)
    with pytest.raises(ValueError, match="historical data"):
        npp.borrow(cases.binomial(y0=19).model, "pilot", normalizer=loaded)


def test_a_version_2_file_opens_whole(tmp_path):
    case, loaded = cases.studies(9, 1), npp.Normalizer.load(BLENDED)
    assert loaded.log_c(case.grid) == pytest.approx(case.truth(), abs=0.04)
    loaded.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(BLENDED.read_text())
    npp.borrow(case.model, case.historical, normalizer=loaded)


@pytest.mark.parametrize(
    "edit",
    [
        lambda curve: curve["finder"]["polynomials"]["powers"].reverse(),
        lambda curve: curve["finder"]["polynomials"]["powers"][-1].__setitem__(0, 20),
        lambda curve: curve["finder"].update(steps=10**9),
        lambda curve: curve["shares"].pop(),
        lambda curve: curve.update(correction=[[0]], influence=[[[0]]]),
    ],
)
def test_a_blend_whose_parts_disagree_is_refused(edit, tmp_path):
    content = json.loads(BLENDED.read_text())
    body = {key: content[key] for key in content if key not in ("format", "version", "checksum")}
    edit(body["curve"])
    (tmp_path / "c.json").write_text(json.dumps(content | {"checksum": storage._checksum(body)}))
    with pytest.raises(ValueError, match="damaged"):
        npp.Normalizer.load(tmp_path / "c.json")


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: json.dumps(json.loads(text), indent=4, sort_keys=True).encode(),
    ],
)
def test_an_editor_does_no_harm(edit, tmp_path):
    (tmp_path / "c.json").write_bytes(edit(REWEIGHT.read_text()))
    first, second = (npp.Normalizer.load(path) for path in (REWEIGHT, tmp_path / "c.json"))
    assert np.array_equal(first.log_c(cases.GRID), second.log_c(cases.GRID))


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "a,b\n1,2\n", "not a normalizer"),
        (lambda text: '{"format": "other"}', "not a normalizer"),
        (lambda text: "[" * 100_000, "not a normalizer"),
        (lambda text: text + " " * storage.LARGEST_FILE, "too large"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade"),
        (lambda text: text.replace('"rates": [[-', '"rates": [[-1'), "changed after it was saved"),
    ],
)
def test_a_bad_file_is_named(edit, message, tmp_path):
    (tmp_path / "c.json").write_text(edit(REWEIGHT.read_text()))
    with pytest.raises(ValueError, match=f"c.json.*{message}"):
        npp.Normalizer.load(tmp_path / "c.json")


@given(position=st.integers(0, 10**6), byte=st.integers(0, 255))
def test_one_changed_byte_is_refused_or_harmless(tmp_path_factory, position, byte):
    content, path = bytearray(REWEIGHT.read_bytes()), tmp_path_factory.mktemp("flip") / "c.json"
    content[position % len(content)] = byte
    path.write_bytes(content)
    try:
        loaded = npp.Normalizer.load(path)
    except ValueError as error:
        assert "c.json" in str(error)
    else:
        assert loaded.log_c(0.5) == npp.Normalizer.load(REWEIGHT).log_c(0.5)


def test_a_failed_save_leaves_the_old_file(normalizer, tmp_path, monkeypatch):
    (tmp_path / "c.json").write_text("old")

    def full_disk(descriptor):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        normalizer.save(tmp_path / "c.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
