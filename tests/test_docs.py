"""Every Python block of the manual runs, page by page, from top to bottom."""

import re
from pathlib import Path

import jax
import pytest

import jaxopt_nsg as jn

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any("assert " in block for block in blocks(page))
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec", dont_inherit=True), namespace)
    jax.clear_caches()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:)([^)#\s]+)[^)]*\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "module",
    [jn, jn.line_searches, jn.regularizers, jn.published, jn.extend, jn.study],
    ids=lambda m: m.__name__,
)
def test_the_api_page_names_all_that_is_public_and_nothing_else(module):
    sections = (ROOT / "docs" / "api.md").read_text().split("\n## ")
    title = module.__name__.replace("jaxopt_nsg", "`jn") + "`"
    text = sections[0] if module is jn else next(part for part in sections if part.startswith(title))
    named = set(re.findall(r"`(\w+)`", text))
    if module is jn:
        named = named - {"problems"} | {re.match(r"`jn\.(\w+)", part)[1] for part in sections[1:]}
    assert named == set(module.__all__)


def test_the_manuals_own_methods_are_short():
    checked = [block for block in blocks(ROOT / "docs" / "extending.md") if "check_solver(" in block]
    assert len(checked) == 3
    assert max(block.count("\n") for block in checked) <= 30
