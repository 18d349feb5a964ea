"""A function as a program and its data, so that `jax.jit` knows it by what it computes."""

import functools
import hashlib
import itertools
import os
import types
import weakref
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxopt_nsg.backend.devices import named_axes, varying_axes, without_variance
from jaxopt_nsg.backend.evaluation import Block, bodies_of, rebuild
from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.refs import without_refs
from jaxopt_nsg.backend.tracing import Static, bind, freeze, is_eager, is_literal, thaw, trace_flat
from jaxopt_nsg.base.pytree import pytree, static

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
"""They hold a derivative rule as Python, which is known by tracing it."""
BODY_PARAMETERS = ("jaxpr", "cond_jaxpr", "body_jaxpr", "branches")


class Structure:
    """Stands for a jaxpr without its data. Equal structures are one object, so they compare at once."""

    jaxpr: Any = None
    """It takes the data as inputs. Whoever first needs it sets it."""


class Summary(NamedTuple):
    structure: Structure
    data: list[Any]
    """The constants and the real numbers, in the order of the equations."""


_structures: weakref.WeakValueDictionary[Hashable, Structure] = weakref.WeakValueDictionary()
_summaries: weakref.WeakKeyDictionary[Any, dict[bool, Summary]] = weakref.WeakKeyDictionary()


@pytree
class Staged:
    """It holds nothing of the function that it was made from."""

    numbers: list[Any]
    """The scalars among the data, as one vector for each dtype."""
    arrays: list[Any]
    program: Structure = static()
    outputs: Any = static()

    def __call__(self, *inputs: Any) -> Any:
        closed = self.program.jaxpr
        operands = [*self.numbers, *self.arrays, *jax.tree.leaves(inputs)]
        flat = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *operands)
        return thaw(self.outputs.unflatten(flat))

    @property
    def returns(self) -> Any:
        """The shapes and dtypes of its outputs."""
        return jax.tree.map(_plain_kind, thaw(self.outputs.unflatten(self.program.jaxpr.out_avals)))


def stage(function: Callable[..., Any], *examples: Any, args: tuple[Any, ...] = ()) -> Staged:
    """Trace `function(*examples, *args)`. The result takes only the first of those arguments."""
    leaves, given = jax.tree.flatten(freeze((function, args)))
    kinds, inputs = jax.tree.flatten(examples)
    outputs = []

    def flat(*arrays: Any) -> list[Any]:
        function, args = thaw(jax.tree.unflatten(given, arrays[: len(leaves)]))
        returned = function(*jax.tree.unflatten(inputs, arrays[len(leaves) :]), *args)
        results, tree = jax.tree.flatten(freeze(returned))
        outputs.append(tree)
        return results

    traced = lambda: without_refs(trace_flat(flat, [*leaves, *kinds]), [*leaves, *kinds])
    closed = traced()
    kind_of: Callable[[Any], Any] = lambda array: array
    if not is_eager() and varying_axes([leaves, summarize(closed).data]) and not named_axes(closed):
        kind_of = _plain_kind
        with without_variance():
            closed = traced()
    summary = summarize(closed)
    groups: dict[Any, list[int]] = {}
    for i, datum in enumerate(summary.data):
        groups.setdefault(datum.dtype if type(datum) is np.ndarray and not datum.ndim else None, []).append(i)
    rest = groups.pop(None, [])
    numbers = [np.array([summary.data[i] for i in group]) for group in groups.values()]
    arrays = [*(summary.data[i] for i in rest), *leaves]
    key = summary.structure, tuple(rest), jax.threefry_partitionable.value
    program = _structures.setdefault(key, Structure())

    def with_data(numbers: list[Any], arrays: list[Any], *inputs: Any) -> list[Any]:
        data = dict(zip(rest, arrays, strict=False))
        for vector, group in zip(numbers, groups.values(), strict=True):
            data |= {i: jax.lax.index_in_dim(vector, k, keepdims=False) for k, i in enumerate(group)}
        return _replay(closed, [data[i] for i in sorted(data)], *arrays[len(rest) :], *inputs)

    if program.jaxpr is None:
        array_kinds = list(map(kind_of, arrays))
        program.jaxpr = jax.make_jaxpr(with_data)(numbers, array_kinds, *closed.in_avals[len(leaves) :])
    return Staged(numbers, arrays, program, outputs[0])


def _plain_kind(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)


def summarize(jaxpr: Any, reads_rules: bool = True) -> Summary:
    """JAX keeps the jaxpr of a jitted function, so that one is read only once."""
    known = _summaries.setdefault(jaxpr, {})
    if reads_rules not in known:
        known[reads_rules] = _summarize(jaxpr, reads_rules)
    return known[reads_rules]


def _summarize(closed: Any, reads_rules: bool) -> Summary:
    block, data = Block.of(closed), list(getattr(closed, "consts", ()))
    numbers: dict[Any, Hashable] = {var: i for i, var in enumerate(block.invars)}
    key: list[Hashable] = [len(data), tuple(var.aval for var in numbers)]

    def name(atom: Any, equation: Any = None) -> Hashable:
        if not is_literal(atom):
            return numbers[atom]
        if is_datum(atom, equation):
            data.append(np.asarray(atom.val, atom.aval.dtype))
            return atom.aval
        return atom.aval, np.asarray(atom.val).tobytes()

    for equation in block.eqns:
        inputs = tuple(name(atom, equation) for atom in equation.invars)
        inner = [summarize(body, reads_rules) for body in bodies_with_data(equation)]
        data.extend(datum for summary in inner for datum in summary.data)
        settings = _settings(equation, reads_rules, skip=BODY_PARAMETERS if inner else ())
        key.append((equation.primitive, inputs, settings, *(summary.structure for summary in inner)))
        numbers.update({var: (len(key), i) for i, var in enumerate(equation.outvars)})
    return Summary(_structures.setdefault((*key, tuple(map(name, block.outvars))), Structure()), data)


def _replay(closed: Any, data: list[Any], *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr with `data` in the place of that of its summary, which it reads in the same order."""
    block, given = Block.of(closed), iter(data)
    take = lambda count: list(itertools.islice(given, count))

    def filled(atoms: list[Any], values: list[Any], equation: Any = None) -> list[Any]:
        return [next(given) if is_datum(a, equation) else v for a, v in zip(atoms, values, strict=True)]

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        operands = filled(equation.invars, operands, equation)
        shares = [(body, take(len(summarize(body).data))) for body in bodies_with_data(equation)]
        if not any(share for _, share in shares):
            return bind(equation, operands)
        return rebuild(equation, [functools.partial(_replay, *pair) for pair in shares], operands)

    return filled(block.outvars, block.run(apply, *take(len(closed.consts)), *inputs))


def is_datum(atom: Any, equation: Any) -> bool:
    """Whether it is a literal, and one whose new value should need no new program."""
    if not is_literal(atom) or atom.aval.shape or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
        return False
    # XLA turns squares and roots into cheaper operations, but only if it sees the exponent.
    is_exponent = equation is not None and equation.primitive.name == "pow" and atom is equation.invars[1]
    return not (is_exponent and atom.val in (-1, -0.5, 0.5, 1, 2, 3))


def bodies_with_data(equation: Any) -> list[Any]:
    """Those that can be rebuilt around the user's data. The numbers in JAX's own functions are no data."""
    name, params = equation.primitive.name, equation.params
    if name == "jit" and (params["jaxpr"].jaxpr.debug_info.func_filename or "").startswith(JAX_FOLDER):
        return []
    is_plain = name in ("jit", "scan", "while", "cond") and not params.get("branches_platforms")
    return bodies_of(equation) if is_plain else []


def _settings(equation: Any, reads_rules: bool, skip: tuple[str, ...]) -> Hashable:
    rules = RULE_PARAMETERS.get(equation.primitive.name, ())
    kept = {name: value for name, value in equation.params.items() if name not in skip + rules}
    # A rule stands in for those inside the function that it belongs to.
    settings = _by_value(kept, reads_rules and not rules) if kept else None
    return (settings, _derivative(equation)) if rules and reads_rules else settings


def _derivative(equation: Any) -> Hashable:
    kinds = [atom.aval for atom in equation.invars]
    is_real = lambda kind: jnp.issubdtype(kind.dtype, jnp.inexact)
    moving = [i for i, kind in enumerate(kinds) if is_real(kind) and i >= equation.params["num_consts"]]

    def differentiate(*inputs: Any) -> Any:
        def call(*moved: Any) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            return list(filter(is_real, bind(equation, [changed.get(i, a) for i, a in enumerate(inputs)])))

        point = [inputs[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        outputs, pullback = jax.vjp(call, *point)
        return pullback(outputs)

    try:
        return _by_value(jax.make_jaxpr(differentiate)(*kinds), False)
    except Exception:  # A rule may serve only some inputs. It cannot be read then, and so equals no other.
        return object()


def _by_value(value: Any, reads_rules: bool) -> Hashable:
    """A key for a parameter of an equation."""
    if value is None or isinstance(value, int | str | np.dtype):
        return value
    if isinstance(value, tuple | list):
        return tuple(_by_value(item, reads_rules) for item in value)
    if isinstance(value, dict):
        return tuple((name, _by_value(item, reads_rules)) for name, item in value.items())
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        summary = summarize(value, reads_rules)
        return summary.structure, _by_value(summary.data, reads_rules)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, np.ndarray | jax.Array):
        return _Content(value)
    return _callback(value, reads_rules) if callable(value) else Static(value)


class _Content:
    """A key for an array inside a program. Once the user overwrites it, that program equals no other."""

    def __init__(self, array: Any) -> None:
        self._first = self._digest(array)
        self._mutable = array if isinstance(array, np.ndarray) else None

    def __hash__(self) -> int:
        return hash(self._first)

    def __eq__(self, other: object) -> bool:
        is_same = isinstance(other, _Content) and self._first == other._first
        return is_same and self._is_intact() and other._is_intact()  # type: ignore[attr-defined]

    def _is_intact(self) -> bool:
        return self._mutable is None or self._digest(self._mutable) == self._first

    @staticmethod
    def _digest(array: Any) -> Hashable:
        return array.dtype, array.shape, hashlib.sha1(np.asarray(without_keys(array)).tobytes()).digest()


def _callback(function: Any, reads_rules: bool) -> Hashable:
    """JAX wraps a callback anew in each trace, and the user's lambda may be new too."""
    is_wrapper = (getattr(function, "__module__", None) or "").startswith("jax.")
    if isinstance(function, functools.partial):
        arguments = map(Static, [*function.args, *function.keywords.values()])
        return _callback(function.func, reads_rules), *function.keywords, *arguments
    if is_wrapper and is_dataclass(function) and not isinstance(function, type):
        return _by_value([getattr(function, field.name) for field in fields(function)], reads_rules)
    if not isinstance(function, types.FunctionType):
        return Static(function)
    cells = function.__closure__ or ()
    if is_wrapper:
        return function.__code__, _by_value([cell.cell_contents for cell in cells], reads_rules)
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return function.__code__, *map(Static, [function.__globals__, *cells, *defaults])
