"""Imports run one way, and the heavy ones wait until they are used."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["jaxopt_nsg.core"],
    ["jaxopt_nsg.oracles", "jaxopt_nsg.directions", "jaxopt_nsg.line_searches", "jaxopt_nsg.linear"],
    ["jaxopt_nsg.solvers"],
    ["jaxopt_nsg.published", "jaxopt_nsg.minimize"],
    ["jaxopt_nsg.study", "jaxopt_nsg.interop", "jaxopt_nsg.extend"],
    ["jaxopt_nsg"],
    ["problems"],
    ["experiments"],
]


def layer(module):
    matches = [
        (len(name), i)
        for i, names in enumerate(LAYERS)
        for name in names
        if f"{module}.".startswith(f"{name}.")
    ]
    return max(matches, default=(0, -1))[1]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_imports_from_a_higher_layer():
    files = [
        path
        for package in ("jaxopt_nsg", "problems", "experiments")
        for path in (ROOT / package).rglob("*.py")
    ]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in files}
    assert len(modules) > 50
    assert [
        (name, other)
        for name, path in modules.items()
        for other in imports(path)
        if layer(other) > layer(name)
    ] == []


def test_importing_is_light_and_survives_a_users_own_problems_module(tmp_path):
    (tmp_path / "problems.py").write_text("raise RuntimeError('the library imported this')")
    script = """
import sys, jax, jaxopt_nsg as jn
heavy = {"pandas", "matplotlib", "tqdm", "optax", "scipy.optimize", "scipy.stats", "scipy.sparse"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert jn.minimize(lambda x: (x - 3) ** 2, 2.0).success and jn.study.run
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
