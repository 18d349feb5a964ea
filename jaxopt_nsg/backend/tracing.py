"""Turning closures into pure functions, and looking inside them."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util, source_info_util
from jax.interpreters import partial_eval

HOST_CALLS = frozenset({"host_rows", "io_callback", "pure_callback"})
CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})


@dataclass(frozen=True)
class Traced:
    """A function traced once. Whatever it closed over is in `constants`, and `apply` takes it explicitly."""

    jaxpr: Any
    constants: list[Any]
    outputs: Any
    """The shapes and dtypes of the outputs."""

    def apply(self, constants: list[Any], *inputs: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def __call__(self, *inputs: Any) -> Any:
        return self.apply(self.constants, *inputs)

    def equations(self) -> Iterator[Any]:
        return at_any_depth(self.jaxpr.eqns)

    @property
    def calls_host(self) -> bool:
        """Whether its values can come from outside JAX."""
        return any(equation.primitive.name in HOST_CALLS for equation in self.equations())

    @property
    def host_functions(self) -> list[Any]:
        """What it calls through `call_host`."""
        return [e.params["rows"] for e in self.equations() if e.primitive.name == "host_rows"]

    @property
    def is_differentiable(self) -> bool:
        """False if it leaves JAX, unless it does so behind a derivative rule of its own."""
        return not any(e.primitive.name in HOST_CALLS for e in at_any_depth(self.jaxpr.eqns, CUSTOM_RULES))

    @property
    def has_forward_mode(self) -> bool:
        """False if a part, such as an ODE solver with an adjoint, defines only its reverse derivative."""
        return not any(equation.primitive.name == "custom_vjp_call" for equation in self.equations())

    @property
    def has_callbacks(self) -> bool:
        return self.calls_host or bool(self.jaxpr.effects)

    @property
    def operations(self) -> int:
        """A rough count of the arithmetic in one call. A `while` loop counts one pass."""
        return total(operations_of, self.jaxpr)

    @property
    def vectorizes_exactly(self) -> bool:
        """Whether `jax.vmap` of it makes just the host calls that a loop would.

        Vectorised, a branch is taken on both sides, and a loop runs until its last row is done.
        """
        branching = [e for e in self.equations() if e.primitive.name in ("cond", "while")]
        hidden = {e.primitive.name for e in at_any_depth(branching)}
        foreign = {e.primitive.name for e in self.equations()} - {"host_rows"}
        return not (self.jaxpr.effects or HOST_CALLS & (hidden | foreign))


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*examples)
    return Traced(closed.jaxpr, list(closed.consts), outputs)


def trace_flat(function: Callable[..., list[Any]], examples: list[Any]) -> Any:
    """`jax.make_jaxpr` without the `jax.jit` inside it, which takes longer than a small function does."""
    about = core.DebugInfo("minimize", "the function", ("",) * len(examples), None)
    wrapped = linear_util.wrap_init(function, debug_info=about)
    jaxpr, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, list(map(jax.typeof, examples)))
    return core.ClosedJaxpr(jaxpr, constants)


def at_any_depth(equations: list[Any], skip: Collection[str] = ()) -> Iterator[Any]:
    """These equations and all inside them, apart from the primitives named in `skip`."""
    for equation in equations:
        if equation.primitive.name not in skip:
            yield equation
            for inner in core.jaxprs_in_params(equation.params):
                yield from at_any_depth(inner.eqns, skip)


def total(count: Callable[[Any], int], jaxpr: Any) -> int:
    """The sum of `count` over the equations at any depth, and over each pass of a scan."""
    passes = lambda equation: equation.params["length"] if equation.primitive.name == "scan" else 1
    inside = lambda equation: sum(total(count, inner) for inner in core.jaxprs_in_params(equation.params))
    return sum(count(equation) + passes(equation) * inside(equation) for equation in jaxpr.eqns)


def operations_of(equation: Any) -> int:
    summed = equation.params["dimension_numbers"][0][0] if equation.primitive.name == "dot_general" else ()
    results = sum(math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
    return results * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """For tracing the solvers. A user's stricter settings still apply to their own functions."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def bind(equation: Any, inputs: list[Any]) -> list[Any]:
    """Apply an equation's operation to other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager, source_info_util.user_context(equation.source_info.traceback):
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


with jax.core.eval_context():
    _EAGER = core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every `jit`, `vmap`, `grad` and the like."""
    return core.get_opaque_trace_state() == _EAGER


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """A list that gains the name of each program that is compiled, or read from the persistent cache."""
    names: list[str] = []

    def note(event: str, duration_secs: float, **about: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(about.get("fun_name", ""))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def uses_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


@jax.tree_util.register_static
class Static:
    """Carries any object through `jax.jit` as a static value: by equality if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity == other._identity


def freeze(tree: Any) -> Any:
    """Make a pytree fit for `jax.jit`, by marking as static each leaf that is not numeric."""
    leaves, structure = jax.tree.flatten(tree)
    if all(map(_is_numeric, leaves)):
        return tree
    return jax.tree.unflatten(structure, [leaf if _is_numeric(leaf) else Static(leaf) for leaf in leaves])


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, int | float | complex | jax.Array) and not isinstance(leaf, bool)


def thaw(tree: Any) -> Any:
    is_static = lambda node: isinstance(node, Static)
    return jax.tree.map(lambda node: node.value if is_static(node) else node, tree, is_leaf=is_static)
