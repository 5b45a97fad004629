"""The code in the README, the docs and the docstrings runs as printed."""

import difflib
import doctest
import inspect
import re
import warnings
from decimal import Decimal

import matplotlib.pyplot as plt
import pytest

import pymc_npp as npp
from docs.outputs import refreshed
from tests.tools import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"(?s)```python\n(.*?)```", page.read_text()) for page in PAGES}


NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]\d+)?"
FIGURE = re.compile(rf"({NUMBER})(?: ± ({NUMBER}))?")


def differences(shown, printed):
    """Words must be the same. Other hardware may draw otherwise, and so move a figure a little."""
    words = ["".join(FIGURE.sub("#", text).split()) for text in (shown, printed)]
    if words[0] != words[1]:
        lines = difflib.ndiff(shown.splitlines(), printed.splitlines())
        return [line for line in lines if line[0] in "+-"]
    found = []
    for (old, error), (new, _) in zip(FIGURE.findall(shown), FIGURE.findall(printed), strict=True):
        unit = max(10.0 ** Decimal(each).as_tuple().exponent for each in (old, new))
        slack = 4 * float(error) if error else max(3.01 * unit, 0.01 * abs(float(old)))
        is_count = old.isdigit() and new.isdigit() and not error
        if abs(float(old) - float(new)) > (0 if is_count else slack):
            found.append((old, new))
    return found


def test_a_stale_output_would_be_noticed():
    shown = "size 60, power 0.8194 ± 0.0004"
    assert not differences(shown, "size 60,  power 0.8196 ± 0.0003")
    for stale in ("size 61, power 0.8194 ± 0.0004", "size 60, power 0.8394 ± 0.0004", "size 60"):
        assert differences(shown, stale)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if CODE[page.name]], ids=lambda p: p.name)
def test_the_code_prints_what_the_page_shows(page):
    if "import bambi" in "".join(CODE[page.name]):
        pytest.importorskip("bambi")
    if page.name == "choosing.md":  # as that page says
        warnings.filterwarnings("ignore", ".*too close to the bound")
    printed = refreshed(page)
    plt.close("all")
    assert not differences(page.read_text(encoding="utf-8"), printed)


PUBLIC = {name: getattr(npp, name) for name in npp.__all__}
PUBLIC |= {f"plots.{name}": getattr(npp.plots, name) for name in npp.plots.__all__}
PUBLIC |= {f"discounts.{name}": getattr(npp.discounts, name) for name in npp.discounts.__all__}
PUBLIC |= {f"published.{name}": getattr(npp.published, name) for name in npp.published.__all__}
FUNCTIONS = [name for name, member in PUBLIC.items() if inspect.isfunction(member)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns_and_that_can_be_imported(name):
    text, kind = inspect.getdoc(PUBLIC[name]), PUBLIC[name].__annotations__["return"]
    assert "Returns\n---" in text and ">>> import" in text
    if getattr(kind, "__module__", "").startswith("pymc_npp"):
        assert kind in PUBLIC.values()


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
