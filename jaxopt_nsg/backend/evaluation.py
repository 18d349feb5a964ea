"""Evaluating a jaxpr one equation at a time, so that some equations can be replaced."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxopt_nsg.backend.control_flow import Body, bodies_of, rebuild
from jaxopt_nsg.backend.tracing import bind, is_literal


class Values(dict[Any, Any]):
    """The value of each variable so far."""

    @classmethod
    def at_start(cls, jaxpr: Any, inputs: Sequence[Any]) -> "Values":
        opened, constants = opened_jaxpr(jaxpr), getattr(jaxpr, "consts", ())
        return cls(zip([*opened.constvars, *opened.invars], [*constants, *inputs], strict=True))

    def read(self, atoms: Iterable[Any], equation: Any = None) -> list[Any]:
        return [self.literal(atom, equation) if is_literal(atom) else self[atom] for atom in atoms]

    def literal(self, atom: Any, equation: Any) -> Any:
        return atom.val

    def step(self, equation: Any, instead: Body | None = None) -> None:
        operands = self.read(equation.invars, equation)
        results = bind(equation, operands) if instead is None else instead(*operands)
        self.update(zip(equation.outvars, results, strict=True))


def evaluate(replacement_of: Callable[[Any], Body | None], jaxpr: Any, *inputs: Any) -> list[Any]:
    """The jaxpr's outputs. An equation whose replacement is None is applied as it stands."""
    values, opened = Values.at_start(jaxpr, inputs), opened_jaxpr(jaxpr)
    for equation in opened.eqns:
        values.step(equation, replacement_of(equation))
    return values.read(opened.outvars)


def with_bodies(run: Body, equation: Any) -> Body:
    """The call, branch or loop, with each of its bodies evaluated by `run(body, *inputs)`."""
    bodies: list[Body] = [functools.partial(run, body) for body in bodies_of(equation)]
    return lambda *operands: rebuild(equation, bodies, list(operands))


def opened_jaxpr(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)
