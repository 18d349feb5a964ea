"""The names that the manual shows, and how they are called.

A release records them with `python -m tests.formats.signatures`.
"""

import enum
import inspect
import json
from pathlib import Path

import jaxopt_nsg as jn
import problems

RELEASED = Path(__file__).with_name("signatures.json")
SHOWN = {
    "Direction": "init turn observe",
    "Estimate": "gradient",
    "Ledger": "draw",
    "Line": "first decreases",
    "LineSearch": "init start needs_slope update observe",
    "Move": "gradient s y fresh first_scale project",
    "Objective": "bounds lengths size dtype evaluate probe",
    "Oracle": "cost estimate observe",
    "Point": "x value",
    "Population": "init ask tell recommend needs_finite_box as_solver observe",
    "Site": "point",
    "Solver": "init cost step inner_solvers needs_finite_box oracles composite observe",
    "SolverState": "x best optimality nit status promise",
}
"""The members of the classes in `jn.extend` that docs/extending.md shows. The others may change."""
BUILT_BY_USERS = (
    *("Bounds", "ConvexSet", "History", "LinearConstraint", "NonlinearConstraint", "OutputConstraint"),
    *("Problem", "Estimate", "SolverState"),
)
"""The classes whose constructors the manual shows."""
WITHOUT_OPTIONS = ("Estimate", "Line.decreases", "Objective.probe", "advance")
"""The manual shows none of the optional arguments of these."""


def parameters(function):
    """Each as [name, kind, default], where the default is None if there is none."""
    shown = lambda default: repr(default) if isinstance(default, int | float | str | None) else "..."
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """Its public fields and methods, without those that it has as a tuple or an exception."""
    inherited = {*dir(tuple), *dir(BaseException)}
    names = set(dir(kind)) - inherited | set(getattr(kind, "__dataclass_fields__", ()))
    return sorted(name for name in names if not name.startswith("_"))


def public_names():
    """Every name that the manual shows, class members included, with its parameters if it takes any."""
    found = {}
    for module in (jn, jn.line_searches, jn.regularizers, jn.published, jn.extend, jn.study, problems):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(item) if inspect.isfunction(item) or name in BUILT_BY_USERS else []
            if isinstance(item, enum.EnumType):
                found |= {f"{path}.{member.name}={member.value}": [] for member in item}
            elif inspect.isclass(item):
                for member in members(item):
                    if module is not jn.extend or member in SHOWN.get(name, "").split():
                        method = getattr(item, member, None)
                        found[f"{path}.{member}"] = parameters(method) if inspect.isfunction(method) else []
    for name in WITHOUT_OPTIONS:
        path = f"{jn.extend.__name__}.{name}"
        found[path] = [parameter for parameter in found[path] if parameter[2] is None]
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(given)}" for name, given in public_names().items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
