"""The public names and how they are called. A release records them: `python -m tests.formats.signatures`."""

import dataclasses
import enum
import inspect
import json
from pathlib import Path

import jaxopt_nsg as jn
import problems

RELEASED = Path(__file__).with_name("signatures.json")


def parameters(function):
    """Each as [name, kind, default], where the default is None if there is none."""
    shown = lambda default: repr(default) if isinstance(default, int | float | str | None) else "..."
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Every public name, class members included, with its parameters if it takes any."""
    found = {}
    for module in (jn, jn.line_searches, jn.regularizers, jn.published, jn.extend, jn.study, problems):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            takes_arguments = inspect.isfunction(item) or dataclasses.is_dataclass(item)
            found[path] = parameters(item) if takes_arguments else []
            if isinstance(item, enum.EnumType):
                found |= {f"{path}.{member.name}={member.value}": [] for member in item}
            elif inspect.isclass(item):
                members = {n: getattr(item, n) for n in dir(item) if not n.startswith("_")}
                found |= {
                    f"{path}.{n}": parameters(m) if inspect.isfunction(m) else [] for n, m in members.items()
                }
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(given)}" for name, given in public_names().items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
