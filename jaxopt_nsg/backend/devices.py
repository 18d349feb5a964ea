"""Solves under `jax.shard_map`, whose types say which values differ between devices.

A loop's state must keep its type, but a solver's begins with constants. So a solve is traced as if nothing
differed, which is right while devices do not communicate, and its results are then marked as differing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir


def _retyped(kind: Any, axes: frozenset[Any]) -> Any:
    sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), kind.sharding.spec)
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))


_retype = core.Primitive("jaxopt_nsg_retype")
_retype.def_impl(lambda array, axes: array)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, array, axes: [array])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda change, array, axes: [_retype.bind(change, axes=array.aval.mat.varying)])


def varying_axes(tree: Any) -> frozenset[Any]:
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def named_axes(jaxpr: Any) -> set[Any]:
    """Those that its collectives, such as `pmean`, work over."""
    return {effect.name for effect in jaxpr.effects if type(effect).__name__ == "NamedAxisEffect"}


def is_partitioned(axis_context: Any) -> bool:
    """Whether XLA splits the program over devices, which it cannot do to a kernel."""
    if hasattr(axis_context, "manual_axes"):
        return bool(set(axis_context.mesh.axis_names) - axis_context.manual_axes)
    return getattr(axis_context, "num_devices", None) != 1


@functools.cache
def inline_device() -> Any:
    """Its client runs a program in the thread that calls it, so none waits behind the program outside."""
    from jaxlib import xla_client

    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.devices()[0]


def resharded(rows: Any, mesh: Any, axes: tuple[Any, ...] | None) -> Any:
    """With its first axis split over these axes of the mesh."""
    spec = jax.sharding.PartitionSpec(axes, *jax.typeof(rows).sharding.spec[1:])
    return jax.reshard(rows, jax.NamedSharding(mesh, spec))


def without_variance() -> Any:
    """A context in which a traced function's types do not follow the devices."""
    from jax._src.config import _check_vma

    return _check_vma(False)


def as_if_on_one_device(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, which must not communicate."""
    if not (axes := varying_axes(inputs)):
        return function(*inputs)

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        # The derivative of this cast sums over the devices that share the value.
        leaf = jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")
        return _retype.bind(leaf, axes=frozenset())

    return jax.tree.map(lambda leaf: _retype.bind(leaf, axes=axes), function(*jax.tree.map(plain, inputs)))
