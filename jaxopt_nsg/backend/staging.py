"""A function as a program and its data, so that `jax.jit` knows it by what it computes."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxopt_nsg.backend.devices import named_axes, varying_axes, without_variance
from jaxopt_nsg.backend.evaluation import Values, rebuild
from jaxopt_nsg.backend.identity import Structure, bodies_with_data, is_datum, structure_of, summarize
from jaxopt_nsg.backend.tracing import freeze, is_eager, thaw, trace_flat
from jaxopt_nsg.base.pytree import pytree, static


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

    closed = trace_flat(flat, [*leaves, *kinds])
    kind_of: Callable[[Any], Any] = lambda array: array
    if not is_eager() and varying_axes([leaves, summarize(closed).data]) and not named_axes(closed):
        kind_of = _plain_kind
        with without_variance():
            closed = trace_flat(flat, [*leaves, *kinds])
    summary = summarize(closed)
    groups: dict[Any, list[int]] = {}
    for i, datum in enumerate(summary.data):
        groups.setdefault(datum.dtype if type(datum) is np.ndarray and not datum.ndim else None, []).append(i)
    rest = groups.pop(None, [])
    numbers = [np.array([summary.data[i] for i in group]) for group in groups.values()]
    arrays = [*(summary.data[i] for i in rest), *leaves]
    program = structure_of((summary.structure, tuple(rest), jax.threefry_partitionable.value))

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


class _WithData(Values):
    """Each literal that is a datum takes the next of `data`."""

    data: Iterator[Any]

    def literal(self, atom: Any, equation: Any) -> Any:
        return next(self.data) if is_datum(atom, equation) else atom.val


def _replay(closed: Any, data: list[Any], *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr with `data` in the place of that of its summary."""
    jaxpr, values = closed.jaxpr, _WithData(zip(closed.jaxpr.invars, inputs, strict=True))
    values.data = iter(data)
    values.update(zip(jaxpr.constvars, values.data, strict=False))

    def replay_body(body: Any) -> Callable[..., list[Any]]:
        taken = list(itertools.islice(values.data, len(summarize(body).data)))
        return functools.partial(_replay, body, taken)

    for equation in jaxpr.eqns:
        bodies = bodies_with_data(equation)
        # A body's data comes after that of the operands.
        anew = lambda *operands, e=equation, b=bodies: rebuild(e, list(map(replay_body, b)), list(operands))
        values.step(equation, anew if any(summarize(body).data for body in bodies) else None)
    return values.read(jaxpr.outvars)
