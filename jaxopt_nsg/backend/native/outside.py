"""What a kernel leaves to Python: a black box, or an operation that XLA compiles alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxopt_nsg.backend.devices import inline_device
from jaxopt_nsg.backend.host_callback import run_rows
from jaxopt_nsg.backend.tracing import bind, uses_x64

Place = tuple[int, tuple[int, ...], np.dtype]
"""An array's offset in the workspace, its shape and its dtype."""

JAX_PRIMITIVES = {
    value.name
    for module in (jax.lax, jax.lax.linalg, core.primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}
"""Those of other libraries are mostly markers inside tight loops, where a call would be too dear."""


class Call(NamedTuple):
    equation: Any
    function: Callable[..., Any]
    inputs: list[Place]
    outputs: list[Place]

    @property
    def is_pure(self) -> bool:
        return self.equation.primitive.name != "host_rows"

    def make(self, space: np.ndarray) -> None:
        view = lambda offset, shape, dtype: np.ndarray(shape, dtype, space, offset)
        results = self.function(*(view(*place) for place in self.inputs))
        for place, result in zip(self.outputs, results, strict=True):
            view(*place)[...] = result


def function_of(equation: Any) -> Callable[..., Any] | None:
    """Of NumPy arrays, if the equation may be called from a kernel."""
    if equation.primitive.name == "host_rows":
        return functools.partial(run_rows, **equation.params)
    if equation.primitive.name not in JAX_PRIMITIVES or equation.effects:
        return None
    kinds, x64 = [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars], uses_x64()

    @functools.cache
    def compiled() -> Any:
        with jax.core.eval_context(), jax.default_device(inline_device()):
            return jax.jit(lambda *inputs: bind(equation, list(inputs))).lower(*kinds).compile()

    def function(*inputs: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(x64):
            return list(map(np.asarray, compiled()(*inputs)))

    return function
