"""Imports run one way, and the heavy ones wait until they are used."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import jaxopt_nsg as jn

ROOT = Path(__file__).parents[1]
LAYERS = [
    "base",
    "backend",
    "identity",
    "inputs",
    "core",
    "sets oracles line_searches",
    "directions supervisor",
    "solvers.noisy solvers.least_squares",
    "solvers.local solvers.population",
    "solvers.global_search solvers.constrained",
    "solvers.linear",
    "solvers.derivative_free solvers.pareto",
    "solvers.defaults",
    "published minimize regularizers",
    "least_squares pareto explain",
    "stepper contract ask_tell",
    "study interop extend",
]
"""From the bottom up. A package may import those of lower lines, but not its neighbours."""
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()} | {"runtime": 6}
PUBLIC = {
    module.__name__: module.__all__ for module in (jn, jn.extend, jn.line_searches, jn.published, jn.study)
}


def imports(path):
    """Pairs of a module and a name in it."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ((node.module, alias.name) for alias in node.names)


def modules(*packages):
    paths = [path for package in packages for path in (ROOT / package).rglob("*.py")]
    return {".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p for p in paths}


LIBRARY = modules("jaxopt_nsg")
GRAPH = {
    name: {f"{module}.{item}" if f"{module}.{item}" in LIBRARY else module for module, item in imports(path)}
    for name, path in LIBRARY.items()
}


def package_of(module):
    return next((name for name in RANK if f"{module}.".startswith(f"jaxopt_nsg.{name}.")), None)


def may_import(package, other):
    if package == "directions" and other in ("oracles", "line_searches"):
        return False
    if other == "runtime":
        return package == other or RANK[package] > RANK["solvers.defaults"]
    return package == other or RANK[other] < RANK[package]


def test_imports_run_downwards():
    assert {name for name in LIBRARY if package_of(name) is None} == {"jaxopt_nsg", "jaxopt_nsg.solvers"}
    edges = [
        (name, other) for name in LIBRARY if package_of(name) for other in GRAPH[name] if other in LIBRARY
    ]
    assert len(edges) > 300
    assert [
        (a, b) for a, b in edges if not (package_of(b) and may_import(package_of(a), package_of(b)))
    ] == []
    assert [
        name for name in LIBRARY for other in GRAPH[name] if other.startswith(("problems", "experiments"))
    ] == []


def test_no_import_is_circular():
    # A cycle raises an error that names its modules.
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) >= set(LIBRARY)


def test_only_the_backend_reaches_into_jax():
    internals = re.compile(r"jax\.(extend|interpreters|core|_src)\b")
    users = {name for name, path in LIBRARY.items() if internals.search(path.read_text())}
    outside = {name for name in users if package_of(name) != "backend"}
    assert outside == {"jaxopt_nsg.base.checks"}


def test_problems_and_experiments_use_public_names_only():
    for name, path in modules("problems", "experiments").items():
        for module, item in imports(path):
            if module.startswith("jaxopt_nsg"):
                assert module in PUBLIC and (not item or item in PUBLIC[module]), (name, module, item)
            assert not (name.startswith("problems") and module.startswith("experiments")), name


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
