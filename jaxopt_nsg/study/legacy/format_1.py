"""Solvers as study folders of format 1 knew them: by the private classes and fields of the first release.

To tell whether such a folder belongs to a call, each recipe is spelt out in those terms again. The names and
numbers here are a record of that release, and do not follow the code.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.base.recipe import Recipe
from jaxopt_nsg.solvers.population.pso import read_positions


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
