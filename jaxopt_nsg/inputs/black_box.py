"""Any Python function as a function of JAX arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.host_callback import call_host, is_key, without_keys
from jaxopt_nsg.backend.tracing import Static, Traced, is_eager, uses_x64
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.files import PathLike
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.inputs.call_log import CallLog, read_version
from jaxopt_nsg.inputs.handles import number_of
from jaxopt_nsg.inputs.host_side import CallSite, Returns, Role
from jaxopt_nsg.inputs.variables import as_vector


def black_box(
    fun: Callable[..., Any],
    *,
    returns: Any = None,
    vectorized: bool = False,
    executor: Any = None,
    log: PathLike | None = None,
    on_error: Literal["raise", "skip"] = "raise",
    noisy: bool | None = None,
    version: str | int | float | None = None,
) -> Callable[..., Any]:
    """Make a Python or NumPy function usable as an objective or a constraint, under `jit` and `vmap` too.

    `fun` gets its own NumPy copy of `x`. With `has_key`, the key is two integers, which seed
    `np.random.default_rng`.

    Args:
        fun: the function.
        returns: an example of the output, if that is not one number: `np.zeros(3)` for three constraints,
            or `(0.0, {"y": np.zeros(5)})` for a value with `aux`.
        vectorized: `fun` takes many points at once. `x`, the key and the output gain a leading axis.
        executor: an object with a `map`, such as a `concurrent.futures` pool, that shares out the points
            of each batch of probes or particles.
        log: a file of JSON lines, to which each call is appended as it returns. A solve that is run again
            replays the calls that it finds there, and pays only for new ones.
        on_error: with "skip", a call that raises an exception counts as a NaN, and the solve goes on.
        noisy: whether two calls at one point differ. Left unset, the start is evaluated twice to find out.
        version: your label for the state of the simulator. A log or a study folder with another label is
            refused.

    Returns:
        A function that JAX can trace, to pass as `fun` or to put in a `NonlinearConstraint`.

    Example:
        >>> simulator = jn.black_box(lambda x: float(np.sum((x - 1) ** 2)), noisy=False)
        >>> result = jn.minimize(simulator, np.zeros(2), jn.pso(particles=10), bounds=(-5, 5), max_steps=50)
        >>> print(result.x.round(1))
        [1. 1.]
    """
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise TypeError(f"executor must have a map method, as a ThreadPoolExecutor does, got {executor!r}.")
    if checks.flag("vectorized", vectorized) and executor is not None:
        raise ValueError("Give vectorized or executor, not both: a vectorized fun takes the whole batch.")
    return BlackBox(
        Static(checks.function("fun", fun)),
        None if returns is None else _Outputs.like(returns),
        vectorized,
        Static(executor),
        checks.one_of("on_error", on_error, ("raise", "skip")),
        None if noisy is None else checks.flag("noisy", noisy),
        None if log is None else CallLog(log, version),
        version=read_version(version),
    )


@dataclass(frozen=True)
class _Outputs:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    """None stands for the dtype of `x`."""

    @classmethod
    def like(cls, example: Any) -> "_Outputs":
        leaves, tree = jax.tree.flatten(as_vector(example) if isinstance(example, list) else example)
        typed = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        if not leaves or any(np.dtype(leaf.dtype).kind not in "biufc" for leaf in typed):
            raise TypeError(f"returns must be an example of the output, made of numbers, got {example!r}.")
        pairs = zip(leaves, typed, strict=True)
        dtypes = tuple(None if type(leaf) is float else np.dtype(t.dtype) for leaf, t in pairs)
        return cls(tree, tuple(tuple(leaf.shape) for leaf in typed), dtypes)

    def types(self, real: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(real if dtype is None else dtype))
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        )


ONE_NUMBER = _Outputs.like(0.0)


@dataclass(frozen=True)
class BlackBox:
    """Two of them are equal if they wrap the same function alike."""

    fun: Static
    outputs: _Outputs | None
    vectorized: bool
    executor: Static
    on_error: str = "raise"
    noisy: bool | None = None
    log: CallLog | None = None
    version: str | int | float | None = None
    first_call: list[tuple[Any, Any]] = field(default_factory=list, compare=False)
    """A point and its output, if `sized_at` has paid for one that the solve has yet to ask for."""

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.fun.value

    @property
    def function(self) -> Callable[..., Any]:
        """`fun`, which gives the answer of `first_call` if that is the one asked for."""
        if not self.first_call:
            return self.fun.value
        start, output = self.first_call.pop()
        return functools.partial(_unless_known, self.fun.value, start, output)

    def expecting(self, shape: tuple[int, ...]) -> "BlackBox":
        """With an output of this shape, unless the user has described it."""
        return replace(self, outputs=self.outputs or replace(ONE_NUMBER, shapes=(shape,)))

    def sized_at(self, x: Any, *args: Any) -> "BlackBox":
        """With the shape of its output at `x`, unless the user has described it. That call is not wasted."""
        if self.outputs is not None or self.vectorized or self.log is not None or self.on_error != "raise":
            return self
        output = np.array(self(x, *args))
        sized = replace(self, outputs=_Outputs.like(output)) if np.iscomplexobj(output) else self
        return replace(sized.expecting(output.shape), first_call=[(x, output)])

    def with_args(self, args: tuple[Any, ...]) -> "BlackBox":
        return replace(self, fun=Static(functools.partial(_with_args, self.fun.value, args)))

    def __call__(self, x: Any, *args: Any) -> Any:
        if is_eager() and not self.vectorized and self.log is None and self.on_error == "raise":
            to_host = lambda leaf: np.array(without_keys(leaf))[()] if isinstance(leaf, jax.Array) else leaf
            return self.fun.value(*jax.tree.map(to_host, (as_vector(x), *args)))
        return self.call(x, args)

    def call(self, x: Any, args: tuple[Any, ...], number: Any = None) -> Any:
        """Call it from JAX. With a `number`, the box behind that is called in its place."""
        x = jax.tree.map(jnp.asarray, as_vector(x))
        variables = jax.tree.leaves(x)
        leaves, tree = jax.tree.flatten((x, *args))
        roles = ["x"] * len(variables) + [_role_of(leaf) for leaf in leaves[len(variables) :]]
        outputs = self.outputs or ONE_NUMBER
        real = jnp.finfo(jnp.result_type(float, *variables)).dtype
        returns = Returns(outputs.tree, outputs.types(real))
        site = CallSite(self, number is not None, tree, tuple(roles), returns, uses_x64())
        inputs = [without_keys(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
        return outputs.tree.unflatten(call_host(site, inputs + [number] * site.has_number, returns.types))

    def behind_handle(self) -> "Handle":
        is_parallel = Static(self.executor.value is not None or None)
        likeness = BlackBox(Static(None), self.outputs, self.vectorized, is_parallel, noisy=self.noisy)
        return Handle(number_of(self), likeness)


@pytree
class Handle:
    number: Any
    likeness: BlackBox = static()
    """All that a compiled program depends on: the box without its function, its executor and its log."""

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.likeness.call(x, args, self.number)


def begin_logs(boxes: list[BlackBox], calls_made: int) -> None:
    """Tell the logs of these boxes that a solve begins, or continues after `calls_made`."""
    logs = {box.log for box in boxes if box.log is not None}
    paths = [log.path for log in logs]
    if len(set(paths)) < len(paths):
        raise ValueError("log: two black boxes of one solve have the same file. Give each its own.")
    for log in logs:
        log.begin(calls_made)


def boxes_in(function: Traced) -> list[BlackBox]:
    """The black boxes that it calls, or for those behind handles their likenesses."""
    return [rows.box for rows in function.host_functions if isinstance(rows, CallSite)]


def _role_of(argument: Any) -> Role:
    if not isinstance(argument, jax.Array):
        return Static(argument)
    return "key" if is_key(argument) else "data"


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _unless_known(fun: Callable[..., Any], start: Any, output: Any, x: Any, *args: Any) -> Any:
    return output if jax.tree.all(jax.tree.map(np.array_equal, x, start)) else fun(x, *args)
