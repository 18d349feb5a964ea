"""Study folders of formats 1 and 2, which know each problem and solver by one digest.

Format 1 knew solvers by the private classes and fields of the first release, so each recipe is spelt out in
those terms again. The names and numbers here are a record of those releases, and must not follow the code.
"""

import dataclasses
import math
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import is_literal, thaw
from jaxopt_nsg.base.recipe import Recipe, recipe_of
from jaxopt_nsg.identity import bytecode
from jaxopt_nsg.identity.bytecode import OWN_PACKAGE, is_library
from jaxopt_nsg.identity.fingerprint import FORMER_NAMES, Hasher, function_parts, without_addresses
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.solvers.population.pso import read_positions
from jaxopt_nsg.study.running.external_solvers import is_peer
from jaxopt_nsg.study.running.problem import PreparedProblem
from jaxopt_nsg.study.storage import records
from jaxopt_nsg.study.storage.records import Mismatch, ProblemIdentity, SolverIdentity
from jaxopt_nsg.study.table import RunRecord


class Record(NamedTuple):
    """Stands for an instance of a dataclass."""

    name: str
    fields: dict[str, Any]

    @property
    def metaclass(self) -> str:
        return "type" if self.name in ("Polisher", "Schedule") else "ABCMeta"


def spelt_out(recipe: Recipe) -> Record | None:
    """None for a maker that the first release did not have."""
    return _MAKERS[recipe.name](**recipe.settings) if recipe.name in _MAKERS else None


def _record(name: str, **fields: Any) -> Record:
    """Real settings were kept as Python floats, and those that fix a shape as Python integers."""

    def cast(key: str, value: Any) -> Any:
        if not isinstance(value, int | float | np.number) or isinstance(value, bool):
            return value
        return (float if key in _REAL.split() else np.int32 if key in _COUNTS else int)(value)

    return Record(name, {key: cast(key, value) for key, value in fields.items()})


_REAL = """
    a alpha c cognitive constriction curvature decay decrease gamma growth inertia most_ascent most_decrease
    most_descent relative scouting shrink social stability straight tolerance variance velocity_limit weight
    width
"""
_COUNTS = ("formula", "generations", "inner_steps", "patience")
_FORMULAS = ("safeguarded", "fletcher_reeves", "polak_ribiere", "hestenes_stiefel")


def _with(name: str, **defaults: Any) -> Callable[..., Record]:
    """The maker of a class whose fields are just its settings."""
    return lambda **settings: _record(name, **defaults | settings)


_nonmonotone = _with("GrippoLamparielloLucidi", memory=10, decrease=1e-4, max_trials=20)
_strong_wolfe = _with("StrongWolfe", decrease=1e-4, curvature=0.9, max_trials=20)
_bisection = _with("Bisection", tolerance=1e-4, relative=0, max_trials=500)
_spsa = _with("SPSA", pairs=1, width=None, decay=0.101, common_noise=False)
_armijo = _with(
    "Bracketing",
    **dict.fromkeys(["most_decrease", "most_descent", "most_ascent"], math.inf),
    decrease=1e-4,
    shrink=0.5,
    settles=np.False_,
    max_trials=60,
)
_descent = _with("Descent", oracle=None, projection=None, safeguarded=True, measure=None, steps=15_000)
_approximation = _with("Approximation", oracle=None, blocking=False, averaging=False, steps=15_000)
_hybrid = _with(
    "Hybrid", swarm=None, generations=None, patience=None, hopping=True, flights=1, steps=None, scouting=0
)


def _weak_wolfe(curvature: float = 0.9, **rest: Any) -> Record:
    return _armijo(most_descent=curvature, **rest)


def _nsg(step: Any = "abbmin", line_search: Any = None, **rest: Any) -> Record:
    direction = _record("Spectral", rule=step, safeguarded=True)
    return _descent(direction=direction, line_search=line_search or _nonmonotone(), **rest)


def _quasi_newton(direction: Record, line_search: Any = None, **rest: Any) -> Record:
    return _descent(direction=direction, line_search=line_search or _strong_wolfe(), **rest)


def _conjugate_gradient(beta: str = "safeguarded", line_search: Any = None, **rest: Any) -> Record:
    direction = _record("Conjugate", formula=_FORMULAS.index(beta), restarts=np.True_, scaled=True)
    return _quasi_newton(direction, line_search or _strong_wolfe(curvature=0.1), **rest)


def _spall(oracle: Any = None, horizon: int = 10_000, **rest: Any) -> Record:
    gains = {"a": None, "c": None, "stability": 0.05 * horizon, "alpha": 0.602, "gamma": 0.101}
    rule = _record("SpallRule", **{name: rest.pop(name, default) for name, default in gains.items()})
    return _approximation(rule=rule, oracle=oracle or _spsa(), steps=horizon, **rest)


def _pso(particles: Any = None, topology: str = "global", positions: Any = None, **rest: Any) -> Record:
    rows = None if positions is None else read_positions(positions)
    constriction, attraction = (1, 0.7298 * 2.05) if "inertia" in rest else (0.7298, 2.05)
    defaults = {"constriction": constriction, "inertia": 1, "cognitive": attraction, "social": attraction}
    return _record(
        "Swarm",
        **defaults | {"velocity_limit": None, "straight": 0.5} | rest,
        first_positions=rows,
        particles=particles or max(40, 1 if rows is None else len(rows) + 1),
        ring=topology == "ring",
    )


def _polished(
    inner: Any = None, oracle: Any = None, line_search: Any = None, polish_steps: Any = None, **rest: Any
) -> Record:
    parts = {"solver": inner, "oracle": oracle, "line_search": line_search, "steps": polish_steps}
    return _hybrid(polisher=_record("Polisher", **parts, safeguarded=rest.pop("safeguarded", True)), **rest)


def _wrapped(
    shifts: bool, inner: Any = None, oracle: Any = None, inner_steps: Any = None, **schedule: Any
) -> Record:
    large = None if inner else _quasi_newton(_record("LBFGS", memory=10), oracle=oracle)
    inner = inner or _quasi_newton(_record("BFGS"), oracle=oracle)
    if not shifts and schedule.keys() == {"weight"}:
        wrapper = _record("FixedPenalty", inner=inner, **schedule)
    else:
        scales = shifts or "weight" not in schedule
        fields = _record("Schedule", **{"weight": 10, "growth": 10} | schedule, shifts=shifts, scales=scales)
        wrapper = _record("Rounds", inner=inner, schedule=fields, inner_steps=inner_steps)
    return _record("IfConstrained", wrapper=wrapper, large_inner=large)


def _feasible(rule: str, steps: int, line_search: Any = None, oracle: Any = None) -> Record:
    search = line_search or (_weak_wolfe() if rule == "recommended" else _bisection())
    return _record("FeasibleDescent", line_search=search, oracle=oracle, rule=rule, steps=steps)


def _perturbed(name: str, local: tuple[str, int], candidates: int, **rest: Any) -> Record:
    own = {"variance": rest.pop("variance", 1), "patience": rest.pop("patience", None)}
    return _record(name, local=_feasible(*local, **rest), candidates=candidates, **own)


def _printed_nsg(oracle: Any = None, step: Any = "bb1", **search: Any) -> Record:
    parts = {"direction": _record("Spectral", rule=step, safeguarded=False), "oracle": oracle}
    return _descent(
        **parts, line_search=_nonmonotone(**search, max_trials=200), safeguarded=False, steps=5000
    )


def _printed_pso_nsg(
    oracle: Any = None,
    particles: int = 100,
    generations: int = 100,
    interval: int = 20,
    polish_steps: int = 5000,
) -> Record:
    return _polished(
        _printed_nsg(oracle),
        polish_steps=polish_steps,
        safeguarded=False,
        swarm=_pso(particles, straight=0),
        generations=interval,
        hopping=False,
        flights=generations // interval,
        steps=generations + generations // interval,
    )


_MAKERS: dict[str, Callable[..., Record]] = {
    "autodiff": _with("Autodiff"),
    "user_gradient": _with("UserGradient"),
    "finite_difference": _with("FiniteDifference", order=2, width=None),
    "spsa": _spsa,
    "line_searches.nonmonotone": _nonmonotone,
    "line_searches.zhang_hager": _with("ZhangHager", weight=0.85, decrease=1e-4, max_trials=20),
    "line_searches.strong_wolfe": _strong_wolfe,
    "line_searches.weak_wolfe": _weak_wolfe,
    "line_searches.armijo": _armijo,
    "line_searches.backtracking": lambda **rest: _armijo(decrease=0, **rest),
    "line_searches.goldstein": lambda decrease=0.25, **rest: _armijo(
        decrease=decrease, most_decrease=1 - decrease, **rest
    ),
    "line_searches.golden_section": _with("GoldenSection", tolerance=1e-8, decrease=1e-4, max_trials=100),
    "line_searches.bisection": _bisection,
    "extend.descent": _descent,
    "nsg": _nsg,
    "nsgsp": lambda oracle=None, step="bb2", **rest: _nsg(step, oracle=oracle or _spsa(pairs="full"), **rest),
    "bfgs": lambda **rest: _quasi_newton(_record("BFGS"), **rest),
    "lbfgs": lambda memory=10, **rest: _quasi_newton(_record("LBFGS", memory=memory), **rest),
    "steepest_descent": lambda line_search=None, **rest: _quasi_newton(
        _record("Steepest"), line_search or _armijo(), **rest
    ),
    "conjugate_gradient": _conjugate_gradient,
    "spall": _spall,
    "from_optax": lambda optimizer, **rest: _approximation(
        rule=_record("OptaxRule", optimizer=optimizer), **rest
    ),
    "pso": _pso,
    "pso_nsg": lambda cma_share=None, **rest: _polished(
        **{"swarm": _pso(20), "generations": 20, "scouting": cma_share} | rest
    ),
    "hopping": _polished,
    "multistart": lambda **rest: _polished(**rest, hopping=False, steps=100),
    "augmented_lagrangian": lambda **rest: _wrapped(True, **rest),
    "penalty": lambda **rest: _wrapped(False, **rest),
    "reduced_gradient": lambda **rest: _feasible("recommended", 15_000, **rest),
    "frank_wolfe": lambda **rest: _feasible("frank_wolfe", 1000, **rest),
    "sprgb": lambda candidates=32, **rest: _perturbed(
        "Perturbed", ("recommended", 15_000), candidates, **rest
    ),
    "published.nsg": _printed_nsg,
    "published.nsgsp": lambda oracle=None, c=0.01, weight=200, **rest: _wrapped(
        False, _printed_nsg(oracle or _spsa(width=c), **rest), weight=weight
    ),
    "published.pso_nsg": _printed_pso_nsg,
    "published.rgb": lambda **rest: _feasible("printed", 500, **rest),
    "published.sprgb": lambda candidates=100, **rest: _perturbed(
        "GaussianPerturbed", ("printed", 500), candidates, **rest
    ),
}


def migrate(manifest: dict[str, Any]) -> None:
    """Each digest stays in force until a call has matched it, and so can record more."""
    settings, origin = manifest["settings"], {key: manifest[key] for key in ("format", "versions")}
    for kind in ("problems", "solvers"):
        settings[kind] = {name: origin | {"digest": old} for name, old in settings[kind].items()}
    for budget in ("max_evals", "max_steps"):
        if not isinstance(settings[budget], dict):
            settings[budget] = dict.fromkeys(settings["problems"], settings[budget])


def compare_problem(
    problem: ProblemIdentity, earlier: records.Record, runs: list[RunRecord], solvers: dict[str, Any]
) -> Mismatch | None:
    """The digest misses a black box's function, and does not survive an upgrade of JAX."""
    prepared, objective = problem.prepared, problem.functions["objective"]
    is_same = _Reader(earlier["format"]).digest(_problem_parts(prepared)) == earlier["digest"]
    if not is_same:
        facts = prepared.x0.size, prepared.f_star
        is_alike = runs and np.array_equal((runs[0].n, runs[0].f_star), facts, equal_nan=True)
        if not is_alike or earlier["versions"]["jax"] == jax.__version__:
            return Mismatch("")
    elif not objective.calls_host:
        return None
    known = records.best_and_worst(runs) + _starts(prepared, runs, solvers)
    if mismatch := objective.compare_at(known):
        return records.naming("objective", mismatch)
    return None if is_same else Mismatch("was stored under another JAX, and only its values agree", False)


def compare_solver(solver: SolverIdentity, earlier: records.Record) -> Mismatch | None:
    readers = (_Reader(earlier["format"], names) for names in (None, FORMER_NAMES))
    if any(reader.digest(solver.solver) == earlier["digest"] for reader in readers):
        return None
    python = solver.code["versions"].get("python")
    is_upgraded = python and not earlier["versions"]["python"].startswith(f"{python}.")
    return records.INCOMPARABLE if is_upgraded else Mismatch("")


def _starts(
    prepared: PreparedProblem, runs: list[RunRecord], solvers: dict[str, Any]
) -> list[tuple[np.ndarray, float]]:
    """Starts and their values, from the runs that are sure to have evaluated their start first."""
    if prepared.constraints or prepared.grid is not None:
        return []
    plain = [n for n, s in solvers.items() if not (is_peer(s) or getattr(s, "has_projection", False))]
    # A second call at the start tells whether it is noisy.
    firsts = {r.seed: r.curve_fun[0] for r in runs if r.solver in plain and any(r.curve_cost <= 2)}
    points = ((prepared.start(seed), firsts[seed]) for seed in sorted(firsts)[:2])
    lower, upper = prepared.lower, prepared.upper
    return [(x, value) for x, value in points if np.isfinite(value) and np.all((lower <= x) & (x <= upper))]


class _Reader(Hasher):
    def __init__(self, folder_format: int, names: Mapping[str, str] | None = None) -> None:
        super().__init__(names)
        self._spells_out = folder_format == 1

    def _pieces(self, value: Any, ancestors: dict[int, None]) -> Iterator[str | bytes]:
        if self._spells_out and (recipe := recipe_of(value)) is not None:
            value = spelt_out(recipe)
        if isinstance(value, Record):
            yield from (f"<{value.name}", f"<{value.metaclass}", repr(value.name), ">")
            yield from self._pieces(value.fields, ancestors)
            yield ">"
        else:
            yield from super()._pieces(value, ancestors)

    def _class_parts(self, kind: type) -> list[Any]:
        return [kind.__qualname__, *([] if is_library(kind) else bytecode.methods(kind))]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        settings = _without(bytecode.variables(function), bytecode.written(function.__code__))
        return function_parts(function, settings)

    def _object_parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, BlackBox):
            names = ["fun", "outputs", "vectorized", "executor"]
            names += ["on_error"] * (value.on_error != "raise") + ["noisy"] * (value.noisy is not None)
            fields = {name: getattr(value, name) for name in names}
        elif dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        elif is_library(kind) and not kind.__module__.startswith((OWN_PACKAGE, "scipy", "types", "argparse")):
            return [getattr(value, "__name__", None)]
        else:
            fields = getattr(value, "__dict__", {})
        return [kind, _without(fields, bytecode.written_by_methods(kind))]


def _without(named: dict[str, Any], written: set[str]) -> dict[str, Any]:
    return {name: value for name, value in named.items() if name not in written}


def _problem_parts(prepared: PreparedProblem) -> tuple[Any, ...]:
    """All that went into a problem's digest."""
    problem, traced = prepared.problem, prepared.traced_measure()
    functions: Any = (problem.fun, prepared.constraints, problem.has_key, prepared.x_star)
    if traced is not None:
        functions = [without_addresses(str(traced.jaxpr)), traced.constants, *_constants(traced.jaxpr)]
    functions = functions if prepared.grid is None else (functions, problem.grid)
    boxes = prepared.lower, prepared.upper, prepared.start_box
    return functions, prepared.x0, thaw(prepared.args), *boxes, prepared.f_star


def _constants(value: Any) -> Iterator[Any]:
    """The data in a jaxpr and in those nested in it, which its text abbreviates or leaves out."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _constants(item)
    elif is_literal(value):
        yield np.asarray(value.val)
    elif hasattr(value, "eqns"):
        yield from (c if isinstance(c, jax.Array) else np.asarray(c) for c in getattr(value, "consts", ()))
        for equation in value.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
