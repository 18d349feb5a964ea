"""The examples of the manual and of the docstrings run, and both cover all that is public."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
import problems

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", *MANUAL]
MODULES = [jn, jn.line_searches, jn.regularizers, jn.published, jn.extend, jn.study]
each_module = pytest.mark.parametrize("module", [*MODULES, problems], ids=lambda module: module.__name__)


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL if blocks(page))],
    ids=lambda page: page.stem,
)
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


def functions(module):
    return {name: item for name in module.__all__ if inspect.isfunction(item := getattr(module, name))}


def missing_from_docstring(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?|\n)*)", text, re.MULTILINE))
    headings = re.findall(r"^    ([\w, *]+):", sections.get("Args", ""), re.MULTILINE)
    missing = sorted(signature.parameters.keys() - set(re.findall(r"\w+", " ".join(headings))))
    if signature.return_annotation not in (None, "None") and "Returns" not in sections:
        missing.append("Returns")
    if function.__name__ not in sections.get("Example", ""):
        missing.append("Example")
    return missing


@each_module
def test_every_public_function_has_args_returns_and_an_example(module):
    missing = {name: missing_from_docstring(function) for name, function in functions(module).items()}
    assert {name: parts for name, parts in missing.items() if parts} == {}


@pytest.mark.slow
@each_module
def test_the_examples_run_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for name, function in functions(module).items():
        scope = {"__name__": "__main__", "jax": jax, "jnp": jnp, "np": np, "jn": jn}
        runner.run(doctest.DocTestParser().get_doctest(function.__doc__, scope, name, None, None))
    assert runner.tries > 0 and runner.failures == 0
    jax.clear_caches()


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_api_page_names_all_that_is_public_and_nothing_else(module):
    sections = (ROOT / "docs" / "api.md").read_text().split("\n## ")
    title = module.__name__.replace("jaxopt_nsg", "`jn") + "`"
    table = sections[0][sections[0].index("|") :]
    text = table if module is jn else next(part for part in sections if part.startswith(title))
    named = set(re.findall(r"`(\w+)`", text))
    if module is jn:
        named = named - {"problems"} | {re.match(r"`jn\.(\w+)", part)[1] for part in sections[1:]}
    assert named == set(module.__all__)


def test_the_manuals_own_methods_are_short():
    checked = [block for block in blocks(ROOT / "docs" / "extending.md") if "check_solver(" in block]
    assert len(checked) == 3
    assert max(block.count("\n") for block in checked) <= 30
