"""The package is laid out as the map in docs/contributing.md says."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

import pymc_npp as npp
from tests.tools import ROOT

PACKAGE = ROOT / "pymc_npp"
FILES = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.py")}
GUIDE = (ROOT / "docs" / "contributing.md").read_text()
# From the top of the map down. The package's own __init__ lies under the validation report.
PLACES = re.findall(r"(?m)^\| `(\w+)/` \|", GUIDE)
LEVELS = [PLACES[0], "__init__", *PLACES[1:]]
# Within some places, the folders are in an order too. The place's own files come first.
FOLDERS = {
    "design": ["", "runs", "posterior", "data", "plan"],
    "model": ["", "writing", "reading", "graphs"],
}
# These are mathematics, on arrays and callables.
WITHOUT_PYMC = (
    *("normalizer/estimator.py", "normalizer/target.py", "design/posterior/"),
    *("normalizer/reweight/", "normalizer/proposals/", "normalizer/many_sources/"),
    "borrowing/earlier/fitting/",
)


def imports(file):
    """All of them, whether they run or only name a type."""
    for node in ast.walk(ast.parse(FILES[file])):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def ours(file):
    return [
        name.removeprefix("pymc_npp.") for name in imports(file) if name.startswith("pymc_npp.")
    ]


def position(name, order, otherwise):
    return order.index(name if name in order else otherwise)


def test_the_map_has_every_place_and_the_tests_mirror_it():
    assert {file.partition("/")[0] for file in FILES} == {*PLACES, "__init__.py"}
    mirrored = {
        path.parent.relative_to(ROOT / "tests").parts[:1]
        for path in (ROOT / "tests").rglob("test_*.py")
    }
    assert mirrored == {(), *((place,) for place in PLACES)}
    for folder in {file.rpartition("/")[0] for file in FILES} - {""}:
        assert f"`{folder.rpartition('/')[2]}/`" in GUIDE, folder


def test_every_file_that_the_guide_names_is_there():
    for name in re.findall(r"`([\w/]+\.py)`", GUIDE):
        assert any(f"/{file}".endswith(f"/{name}") for file in FILES) or (ROOT / name).exists(), (
            name
        )


@pytest.mark.parametrize("file", sorted(FILES))
def test_imports_point_down_the_map(file):
    place, folder, *_ = re.split(r"[/.]", file)
    for name in ours(file):
        other, other_folder, *_ = f"{name}.".split(".")
        assert position(other, LEVELS, "__init__") >= LEVELS.index(place), name
        if other == place and place in FOLDERS:
            order = FOLDERS[place]
            assert position(other_folder, order, "") >= position(folder, order, ""), name


def test_no_import_goes_round_in_a_circle():
    modules = {file[:-3].removesuffix("/__init__").replace("/", "."): file for file in FILES}
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in ours(file)}
        & (modules.keys() - {module})
        for module, file in modules.items()
    }
    assert not any('import_module("pymc_npp' in text for text in FILES.values())
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


def test_mathematics_knows_no_model():
    for file in (file for file in FILES if file.startswith(WITHOUT_PYMC)):
        assert not {name.partition(".")[0] for name in imports(file)} & {"pymc", "pytensor"}, file
        for name in ours(file):
            assert not name.startswith("model.") or name.startswith("model.reading.discount."), file


def test_private_names_of_other_libraries_are_in_one_file():
    for file in FILES.keys() - {"basics/internals.py"}:
        for name in imports(file):
            assert name.startswith("pymc_npp") or "._" not in name, file


def test_the_cross_check_uses_no_evaluator_proposal_or_estimator_of_ours():
    """It may read a model's parts, and ask a normalizer for the values that are on trial."""
    allowed = r"analysis.crosscheck|basics.(arguments|types|warning|progress)"
    allowed += r"|basics.convergence.(largest_rhat|chain_ess)|normalizer.fitted.Normalizer"
    allowed += r"|model.reading.history.PowerPrior|model.reading.power_model.Borrowing"
    for file in (file for file in FILES if file.startswith("analysis/crosscheck/")):
        assert all(re.match(allowed, name) for name in ours(file)), file
        assert ".space" not in FILES[file]


def test_a_formula_reaches_the_core_only_by_public_names():
    for file in (file for file in FILES if file.startswith("formula/")):
        for name in ours(file):
            is_tool = re.match("formula|basics|plots|results", name)
            assert is_tool or name.rpartition(".")[2] in npp.__all__, name


def test_a_class_name_means_one_thing():
    names = Counter(
        name for text in FILES.values() for name in re.findall(r"(?m)^class ([A-Z]\w*)", text)
    )
    assert [name for name, count in names.items() if count > 1] == []
