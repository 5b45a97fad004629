"""The R package has every verb of the job. Its own tests are in r/tests, for r/tools/check."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib

import pytest

import pymc_npp as npp
from tests.tools import ROOT

PACKAGE = ROOT / "r"
FOR_PYMC_MODELS = {"annotate", "fit_normalizer", "power_likelihood", "rows", "rows_by"}
FOR_THE_PAPERS_METHOD = {"fit_mixture", "sample_unpp", "unpp_model"}
# For what Python does with a method or another library.
ONLY_IN_R = {"npp_dist", "npp_normalizer_export", "npp_normalizer_load", "npp_save", "npp_status"}

VERBS = {
    f"npp_{prefix}{name}": getattr(module, name)
    for prefix, module in [
        ("", npp),
        ("discounts_", npp.discounts),
        ("published_", npp.published),
        ("plots_", npp.plots),
    ]
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
    and name not in FOR_PYMC_MODELS | FOR_THE_PAPERS_METHOD
}

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")

PRINT_FORMALS = """
for (file in list.files(commandArgs(TRUE), full.names = TRUE)) sys.source(file, globalenv())
for (name in ls(pattern = "^npp_")) {
  defaults <- vapply(formals(name), deparse1, "")
  writeLines(paste(c(name, rbind(names(defaults), defaults)), collapse = "\\t"))
}
"""


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


@pytest.fixture(scope="module")
def formals(tmp_path_factory):
    """The text of each argument's default, by function."""
    script = tmp_path_factory.mktemp("r") / "formals.R"
    script.write_text(PRINT_FORMALS)
    printed = run("Rscript", script, PACKAGE / "R", check=True).stdout
    rows = [line.split("\t") for line in printed.splitlines()]
    return {name: dict(zip(cells[::2], cells[1::2], strict=True)) for name, *cells in rows}


def in_r(default):
    if isinstance(default, tuple):
        return f"c({', '.join(map(in_r, default))})"
    if isinstance(default, bool):
        return str(default).upper()
    return json.dumps(default).removesuffix(".0")


def differences(verb, formals):
    """An argument that is NULL in R is left to Python's default. R's device stands for axes."""
    formals = {"function" if name == "function." else name: v for name, v in formals.items()}
    parameters = {
        "..." if each.kind is each.VAR_KEYWORD else name: each
        for name, each in inspect.signature(verb).parameters.items()
        if name not in ("ax", "axes")
    }
    found = sorted(parameters.keys() ^ formals.keys())
    by_position = [name for name, each in parameters.items() if each.kind < each.KEYWORD_ONLY]
    if list(formals)[: len(by_position)] != by_position:
        found.append("the order")
    for name in parameters.keys() & formals.keys() - {"progressbar"}:
        default = parameters[name].default
        wanted = "" if default is inspect.Parameter.empty else in_r(default)
        if formals[name] not in (wanted, "NULL"):
            found.append(f"the default of {name}")
    return found


def test_a_signature_that_has_drifted_would_be_noticed():
    same = {"weight": "", "informative": "1", "vague": "NULL"}
    assert not differences(npp.discounts.robust, same)
    assert differences(npp.discounts.robust, same | {"vague": "0.1"}) == ["the default of vague"]
    assert differences(npp.discounts.robust, same | {"other": "NULL"}) == ["other"]
    assert differences(npp.discounts.robust, {"weight": ""}) == ["informative", "vague"]
    assert differences(npp.discounts.robust, dict(reversed(same.items()))) == ["the order"]


@needs_r
def test_every_verb_has_an_r_function_that_is_exported(formals):
    exported = re.findall(r"(?m)^export\((\w+)\)", (PACKAGE / "NAMESPACE").read_text())
    assert set(exported) == set(formals) == VERBS.keys() | ONLY_IN_R


@needs_r
@pytest.mark.parametrize("name", VERBS)
def test_an_r_function_has_its_verbs_arguments(name, formals):
    assert not differences(VERBS[name], formals[name])


def test_every_r_function_has_a_help_page_with_an_example():
    pages = [page.read_text() for page in (PACKAGE / "man").glob("*.Rd")]
    for name in VERBS.keys() | ONLY_IN_R:
        [page] = [page for page in pages if f"\\alias{{{name}}}" in page]
        example = page.partition("\\examples{")[2]
        assert f"{name}(" in example, name


def test_the_two_packages_have_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nVersion: {version}\n" in (PACKAGE / "DESCRIPTION").read_text()


@needs_r
def test_the_r_package_installs_and_reaches_this_python(tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"RETICULATE_PYTHON": sys.executable}}
    if run("Rscript", "-e", "reticulate::py_eval('1')", **options).returncode:
        pytest.skip("needs a reticulate that can load this Python")
    quickly = ["--no-docs", "--no-byte-compile", "--no-test-load"]
    run("R", "CMD", "INSTALL", *quickly, "-l", tmp_path, PACKAGE, check=True, **options)
    code = """
        library(pymcnpp, lib.loc = ".")
        trial <- data.frame(female = rep(c(TRUE, TRUE, TRUE, FALSE), 10))
        cat(round(npp_balance(trial, data.frame(female = 1:100 > 50), ~ female)$ess))
    """
    (tmp_path / "balance.R").write_text(code)
    result = run("Rscript", "balance.R", **options)
    assert result.stdout == "80", result.stderr
