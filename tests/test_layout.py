"""Imports point down the list in docs/contributing.md, and never up."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

import pymc_npp as npp
from tests.tools import ROOT

LAYERS = [
    {"validation"},
    {"__init__"},
    {"formula"},
    {"design"},
    {"verbs"},
    {"analysis"},
    {"plots", "pages"},
    {"discounts", "crosscheck"},
    {"estimator"},
    {"laplace"},
    {"unpp", "reweight"},
    {"proposals"},
    {"writing"},
    {"reading"},
    {"backend"},
    {"normalizer"},
    {
        "common",
        "convergence",
        "digits",
        "docstrings",
        "findings",
        "nodes",
        "resampling",
        "files",
        "process",
        "progress",
        "threads",
    },
]
LEVEL = {place: level for level, places in enumerate(LAYERS) for place in places}
PACKAGE = ROOT / "pymc_npp"
FILES = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.py")}


def imports(text):
    """Those that run. Plots and pages name the classes of results only as types."""
    for node in ast.walk(ast.parse(re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", text))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("file", sorted(FILES))
def test_a_file_touches_only_what_its_folder_may(file):
    place = re.split(r"[/.]", file)[0]
    for name in imports(FILES[file]):
        library, *parts = name.split(".")
        if library == "pymc_npp":
            assert LEVEL.get(parts[0], LEVEL["__init__"]) >= LEVEL[place], name
        if place in ("laplace", "unpp", "reweight", "proposals", "estimator"):
            assert library not in ("pymc", "pytensor"), name
            assert parts[:1] not in (["reading"], ["writing"]) or parts[1] == "target", name
        if library != "pymc_npp" and file != "backend/internals.py":
            assert not any(part.startswith("_") for part in parts), name


@pytest.mark.parametrize("file", sorted(file for file in FILES if file.startswith("crosscheck/")))
def test_the_cross_check_uses_no_evaluator_proposal_or_estimator_of_ours(file):
    """It may read a model's parts, and ask a normalizer for the values that are on trial."""
    allowed = r"crosscheck|common|progress|convergence.(largest_rhat|chain_ess)"
    allowed += r"|normalizer.fitted.Normalizer"
    allowed += r"|reading.history.PowerPrior|reading.power_model.Borrowing"
    for name in imports(FILES[file]):
        assert not name.startswith("pymc_npp") or re.match(rf"pymc_npp\.({allowed})", name), name
    assert ".space" not in FILES[file]


@pytest.mark.parametrize("file", sorted(file for file in FILES if file.startswith("formula/")))
def test_a_formula_reaches_the_core_only_by_public_names(file):
    tools = r"formula|common|digits|process|plots|analysis\.display"
    for name in imports(FILES[file]):
        if name.startswith("pymc_npp") and not re.match(rf"pymc_npp\.({tools})", name):
            assert name.rpartition(".")[2] in npp.__all__, name


def test_no_import_goes_round_in_a_circle():
    modules = {
        f"pymc_npp/{file}"[:-3].removesuffix("/__init__").replace("/", "."): file for file in FILES
    }
    needs = {
        module: {
            name if name in modules else name.rpartition(".")[0] for name in imports(FILES[file])
        }
        & (modules.keys() - {module})
        for module, file in modules.items()
    }
    assert not any('import_module("pymc_npp' in text for text in FILES.values())
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


DESIGN = ["", "runs", "posterior", "data", "plan"]  # the verbs are at the top


def part_of_design(parts):
    return DESIGN.index(parts[0]) if parts[0] in DESIGN else 0


@pytest.mark.parametrize("file", sorted(file for file in FILES if file.startswith("design/")))
def test_a_design_file_touches_only_the_parts_below_it(file):
    level = part_of_design(file.split("/")[1:])
    for name in imports(FILES[file]):
        library, *parts = name.split(".")
        if library == "pymc_npp" and parts[0] == "design":
            assert part_of_design(parts[1:]) >= level, name
        if DESIGN[level] == "posterior":
            assert library not in ("pymc", "pytensor"), name
            is_interface = parts[:2] == ["reading", "discount"]
            assert is_interface or parts[:1] not in (["reading"], ["writing"], ["verbs"]), name
            assert parts[:2] != ["backend", "graphs"], name


def test_the_map_names_every_folder():
    text = (ROOT / "docs" / "contributing.md").read_text()
    for folder in {file.rpartition("/")[0] for file in FILES} - {""}:
        assert f"`{folder}/`" in text, folder
