"""The code in the README, the docs and the docstrings runs as printed."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_npp as npp
from tests.tools import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"(?s)```python\n(.*?)```", page.read_text()) for page in PAGES}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, blocks in CODE.items() if blocks])
def test_the_code_runs(page, tmp_path, monkeypatch):
    if "import bambi" in "".join(CODE[page]):
        pytest.importorskip("bambi")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    if page == "choosing.md":  # as that page says
        warnings.filterwarnings("ignore", ".*too close to the bound")
    for block in CODE[page]:
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")
    assert isinstance(namespace["model"], pm.Model)


PUBLIC = {name: getattr(npp, name) for name in npp.__all__}
PUBLIC |= {f"plots.{name}": getattr(npp.plots, name) for name in npp.plots.__all__}
PUBLIC |= {f"discounts.{name}": getattr(npp.discounts, name) for name in npp.discounts.__all__}
FUNCTIONS = [name for name, member in PUBLIC.items() if inspect.isfunction(member)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns_and_that_can_be_imported(name):
    text, kind = inspect.getdoc(PUBLIC[name]), PUBLIC[name].__annotations__["return"]
    assert "Returns\n---" in text and ">>> import" in text
    if getattr(kind, "__module__", "").startswith("pymc_npp"):
        assert PUBLIC[kind.__name__] is kind


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "NormalizedPowerPrior"])
def test_the_example_of_a_docstring_runs(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert target.startswith("https://doi.org/") or (page.parent / target).exists(), (
                f"{page.name} links to {target}"
            )


def test_every_work_that_is_cited_is_listed_in_full():
    sources = (ROOT / "docs" / "sources.md").read_text()
    files = [*PAGES, *(ROOT / "pymc_npp").rglob("*.py"), *(ROOT / "examples").glob("*.py")]
    text = " ".join(" ".join(file.read_text().split()) for file in files if file.stem != "sources")
    cited = re.findall(r"([A-Z]\w+)(?: et al\.| and [A-Z]\w+)(?:,| \() ?(\d{4})\)?", text)
    assert len(set(cited)) > 20
    for author, year in set(cited):
        assert re.search(rf"(?m)^- .*\b{author} .*\({year}\)", sources), (author, year)


def test_the_reference_lists_every_public_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text()
    listed = (ROOT / "docs" / "api.md").read_text().split()
    for name, member in PUBLIC.items():
        assert f"`{name}" in text and (name in listed or inspect.ismodule(member))
        if inspect.isfunction(member):
            documented = set(re.findall(r"\w+", re.search(rf"`{name}\((.*?)\)`", text)[1]))
            actual = set(inspect.signature(member).parameters)
            assert documented <= actual
            assert actual - documented <= {
                "random_seed",
                "progressbar",
                "name",
                "potentials",
                "max_draws",
            }
