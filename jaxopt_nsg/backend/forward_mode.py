"""A reverse derivative for a function that has only a forward one, as `lax.while_loop` does."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxopt_nsg.backend.constant_entries import with_constant_entries
from jaxopt_nsg.backend.tracing import CUSTOM_RULES, Traced, at_any_depth, trace

BATCH = 32
"""Automatic differentiation takes this many columns or rows at once."""


def trace_reversibly(function: Callable[..., Any], x: Any, other: Any) -> Traced:
    """Trace `function(x, other)`, so that its first output has a reverse derivative in the vector `x`."""
    traced = with_constant_entries(trace(function, x, other), x, other)
    has_loop = any(e.primitive.name == "while" for e in at_any_depth(traced.jaxpr.eqns, CUSTOM_RULES))
    if not has_loop or not traced.is_differentiable:
        return traced
    jaxpr, count = traced.jaxpr, len(traced.constants)

    def flat(x: Any, *rest: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, rest[:count], x, *rest[count:])

    try:
        jax.eval_shape(jax.grad(lambda *a: flat(*a)[0].sum()), x, *traced.constants, *jax.tree.leaves(other))
    except Exception:  # If it has no forward derivative either, a solve that needs one will say so.
        reversible = jax.custom_jvp(flat)
        reversible.defjvp(functools.partial(_by_columns, flat), symbolic_zeros=True)
        tree: Any = jax.tree.structure(traced.outputs)
        apply = lambda x, other: tree.unflatten(reversible(x, *traced.constants, *jax.tree.leaves(other)))
        return trace(apply, x, other)
    return traced


def _by_columns(flat: Callable[..., list[Any]], primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
    """The tangents as a product with the Jacobian in x, which JAX can transpose."""

    def along(changes: dict[int, Any]) -> Any:
        of_moved = lambda moved: flat(*(moved.get(i, primal) for i, primal in enumerate(primals)))
        return jax.jvp(of_moved, ({i: primals[i] for i in changes},), (changes,))

    changes = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}
    if list(changes) != [0]:
        return along(changes)
    x, index = primals[0], jnp.arange(primals[0].size)
    is_real = lambda array: jnp.issubdtype(array.dtype, jnp.inexact)
    column = lambda i: [t if is_real(t) else None for t in along({0: (index == i).astype(x.dtype)})[1]]
    outputs = flat(*primals)
    return outputs, [
        np.zeros(output.shape, jax.dtypes.float0)
        if columns is None
        else jnp.tensordot(tangents[0].astype(columns.dtype), columns, 1)
        for output, columns in zip(outputs, jax.lax.map(column, index, batch_size=BATCH), strict=True)
    ]
