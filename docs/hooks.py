"""What the site adds to the Markdown pages: a home page, the examples' code, and formulas."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_EXAMPLE = re.compile(r"^\[The code\]\(\.\./(examples/\w+\.py)\)$", re.MULTILINE)


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    def code(link: re.Match[str]) -> str:
        return f"```python\n{(ROOT / link[1]).read_text(encoding='utf-8')}```"

    return _EXAMPLE.sub(code, markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML by themselves, so the site needs no script from a network."""

    def mathml(found: re.Match[str]) -> str:
        display = "inline" if found[1] == "span" else "block"
        return str(convert(html.unescape(found[2]), display=display))

    return _FORMULA.sub(mathml, page_html)
