"""The user's functions: traced once for each call, checked, and turned into functions of a flat vector."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.forward_mode import trace_reversibly
from jaxopt_nsg.backend.staging import Staged, Structure, stage
from jaxopt_nsg.backend.tracing import Traced
from jaxopt_nsg.identity.fingerprint import quick_digest
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.inputs.call_site import CallSite, call_sites
from jaxopt_nsg.inputs.residuals import Fit, FitOutputs, Residuals, read_residuals
from jaxopt_nsg.inputs.variables import Layout

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@dataclasses.dataclass(frozen=True)
class Model:
    """`model(x, key)` gives `(fun, aux)`; `key` is None unless `has_key`."""

    traced: Traced
    layout: Layout
    has_key: bool
    resolution: float
    """The relative rounding error of a value: the coarser of x's dtype and the one `fun` returns."""
    residuals: Residuals | None = None
    """For a fit, whose second output is then a `FitOutputs`."""

    @property
    def is_front(self) -> bool:
        return self.residuals is not None and self.residuals.fit.is_front

    def __call__(self, x: Array, key: Array | None) -> tuple[Array, Any]:
        return self.traced(x, key)

    def call_like_fun(self, function: Callable[..., Any], x: Array, key: Array | None) -> Any:
        """Call another of the user's functions, such as a gradient, with the point and key of `fun`."""
        return function(self.layout.unflatten(x), *([key] if self.has_key else []))


def trace_model(
    fun: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    *,
    has_aux: bool,
    has_key: bool,
    fit: Fit | None = None,
) -> Model:
    resolutions = [float(jnp.finfo(layout.dtype).eps)]
    shapes: list[Layout] = []

    def flat_fun(x: Array, key: Array | None) -> tuple[Array, Any]:
        returned = fun(layout.unflatten(x), *([key] if has_key else []), *args)
        value, aux = split_aux(returned) if has_aux else (returned, None)
        value = real_scalar("fun", value) if fit is None else read_residuals(fit.name, value)
        inexact = (leaf for leaf in jax.tree.leaves(value) if jnp.issubdtype(leaf.dtype, jnp.inexact))
        resolutions.extend(float(jnp.finfo(leaf.dtype).eps) for leaf in inexact)
        if fit is not None:
            shapes.append(Layout.of(value, layout.dtype))
            residuals = fit.bind(shapes[0])
            aux = FitOutputs(residuals.flatten(value), aux)
            value = residuals.cost(aux.residuals)
        return _strongly_typed(value.astype(layout.dtype)), jax.tree.map(_strongly_typed, aux)

    with suggesting_black_box("fun" if fit is None else fit.name):
        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced = trace_reversibly(flat_fun, vector, example_key() if has_key else None)
    return Model(traced, layout, has_key, max(resolutions), None if fit is None else fit.bind(shapes[0]))


class Staging:
    """Traces every function of a call, so that a compiled solve is found by what they compute.

    A `user_function` is a static field, which cannot hold data. It gets a slot: its index in `functions`.
    Given a list of `boxes`, black boxes go behind handles, which work for as long as that list is held.
    """

    def __init__(
        self, layout: Layout, args: tuple[Any, ...], has_key: bool, boxes: list[BlackBox] | None
    ) -> None:
        self.functions: list[Staged] = []
        self._layout, self._args, self._boxes = layout, args, boxes
        self._numbers: list[Any] = []
        self._examples: dict[str, Any] = {
            "vector": jax.ShapeDtypeStruct((layout.size,), layout.dtype),
            "step": jax.ShapeDtypeStruct((), layout.dtype),
            "aux": None,
            **({"key": example_key()} if has_key else {}),
        }

    def objective(self, name: str, fun: Callable[..., Any], has_aux: bool) -> Staged:
        """It comes first, since a constraint may read its `aux`."""
        if has_aux and isinstance(fun, BlackBox) and fun.outputs is None:
            raise TypeError(
                "With has_aux=True, a black box needs an example of its output, as in "
                "jn.black_box(fun, returns=(0.0, np.zeros(3)))."
            )
        staged = self._stage(name, fun, ("x", "key", "args"), self._layout)
        self._examples["aux"] = split_aux(staged.returns)[1] if has_aux else None
        return staged

    def with_slots(self, prefix: str, tree: Any, layout: Layout) -> Any:
        def slot(field: Any, value: Any) -> Any:
            takes = field.metadata["takes"]
            # Reading an aux that is not there is refused later, with advice.
            if not callable(value) or ("aux" in takes and self._examples["aux"] is None):
                return value
            self.functions.append(self._stage(prefix + field.name, value, takes, layout))
            return len(self.functions) - 1

        return _map_functions(slot, tree)

    def identify_boxes(self, fun: Staged) -> dict[str, Any]:
        """The fields of a `Call` by which a state knows its black boxes."""
        functions, numbers = (fun, *self.functions), set(map(id, self._numbers))
        if not (sites := [site for function in functions for site in _call_sites(function.program)]):
            return {"host_code": np.uint32(1), "handles": ()}
        handles = tuple(i for i, leaf in enumerate(jax.tree.leaves(functions)) if id(leaf) in numbers)
        boxes = [*(self._boxes or ()), *(site.box for site in sites)]
        labels = [(box.fun if box.version is None else box.version, box.held) for box in boxes]
        arguments = [(str(site.tree), site.roles) for site in sites]
        return {"host_code": quick_digest((labels, arguments)), "handles": handles}

    def _stage(self, name: str, function: Any, takes: tuple[str, ...], layout: Layout) -> Staged:
        is_box, args = lambda leaf: isinstance(leaf, BlackBox), self._args if "args" in takes else ()
        if is_box(function) and args:
            function, args = function.holding(args)
        if self._boxes is not None and (found := list(filter(is_box, jax.tree.leaves(function)))):
            self._boxes.extend(found)
            handles = {id(box): box.behind_handle() for box in found}
            self._numbers.extend(handle.number for handle in handles.values())
            function = jax.tree.map(lambda leaf: handles.get(id(leaf), leaf), function)
        known = {"x": layout.example, **self._examples}
        examples = [known[kind] for kind in takes if kind in known]
        with suggesting_black_box(name):
            return stage(function, *examples, args=args)


@functools.lru_cache(maxsize=256)
def _call_sites(program: Structure) -> list[CallSite]:
    return call_sites(Traced(program.jaxpr.jaxpr, [], None))


def fill_slots(tree: Any, functions: tuple[Staged, ...]) -> Any:
    # Unlike a `Staged`, its method can be hashed, as a static field must be.
    return _map_functions(lambda _, slot: functions[slot].__call__ if isinstance(slot, int) else slot, tree)


def _map_functions(change: Callable[[Any, Any], Any], tree: Any) -> Any:
    def has_functions(node: Any) -> bool:
        return any("takes" in field.metadata for field in getattr(node, "__dataclass_fields__", {}).values())

    def changed(field: Any, value: Any) -> Any:
        return change(field, value) if "takes" in field.metadata else _map_functions(change, value)

    def visit(node: Any) -> Any:
        if not has_functions(node):
            return node
        fields = {field.name: changed(field, getattr(node, field.name)) for field in dataclasses.fields(node)}
        return dataclasses.replace(node, **fields)

    return jax.tree.map(visit, tree, is_leaf=has_functions)


@functools.cache
def example_key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


@contextlib.contextmanager
def suggesting_black_box(name: str) -> Iterator[None]:
    """Explain the errors that come from tracing a function that is not written in JAX."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not _needs_values(error):
            raise
        if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
            raise TypeError(
                f"{name} indexes by a mask that depends on its arguments, so a shape would change between "
                "calls. Keep the shape with jnp.where, or wrap the function in jn.black_box."
            ) from error
        raise TypeError(
            f"{name} cannot be traced by JAX: it needs the values of its arguments, as NumPy, SciPy, math "
            "and Python's `if` do. Wrap it in jn.black_box, or write it with jax.numpy."
        ) from error


def _needs_values(error: BaseException | None) -> bool:
    if error is None:
        return False
    assigns = "JAX arrays are immutable" in str(error)
    return isinstance(error, UNTRACEABLE) or assigns or _needs_values(error.__cause__)


def _strongly_typed(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return jnp.asarray(array, array.dtype) if array.weak_type else array


def split_aux(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux).")
    return returned[0], returned[1]


def real_scalar(name: str, value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        hint = " To return (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"{name} must return a real scalar, got a {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"{name} must return a scalar, got shape {value.shape}. Sum or average it.")
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real scalar, got the complex dtype {value.dtype}.")
    return value.reshape(())
