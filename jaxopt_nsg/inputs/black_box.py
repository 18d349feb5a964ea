"""Any Python function as a function of JAX arrays."""

import functools
import warnings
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
from jaxopt_nsg.inputs.call_log import CallLog
from jaxopt_nsg.inputs.call_site import CallSite, Held, call_sites, stays_on_host, unmasked
from jaxopt_nsg.inputs.handles import number_of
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
            replays the calls that it finds there, and pays only for new ones. Without a `version`, it first
            checks that the code is unchanged and that one stored call gives the same value.
        on_error: with "skip", a call that raises an exception counts as a NaN, and the solve goes on. The
            first such exception is shown in a warning.
        noisy: whether two calls at one point differ. Left unset, a few calls at the start find out.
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
    checks.not_forking(executor)
    if not isinstance(version, str | int | float | None):
        raise TypeError(f"version must be a string or a number, got {version!r}.")
    return BlackBox(
        Static(checks.function("fun", fun)),
        None if returns is None else _Outputs.like(returns),
        vectorized,
        Static(executor),
        checks.one_of("on_error", on_error, ("raise", "skip")),
        None if noisy is None else checks.flag("noisy", noisy),
        None if log is None else CallLog(log, version, fun, noisy),
        version,
    )


@dataclass(frozen=True)
class _Outputs:
    """What each call must return. Study folders hold digests of this name and these fields."""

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

    def for_dtype(self, real: Any) -> "_Outputs":
        dtypes = (jax.dtypes.canonicalize_dtype(real if dtype is None else dtype) for dtype in self.dtypes)
        return replace(self, dtypes=tuple(dtypes))

    def stacked(self, returned: list[Any]) -> list[np.ndarray]:
        """The checked leaves, with a row for each call. A call that raised has its exception as output."""
        # A lone NaN or infinity stands for a whole output.
        failed = lambda out: isinstance(out, Exception) or (isinstance(out, float) and not np.isfinite(out))
        if self.tree == ONE_NUMBER.tree and not self.shapes[0]:
            columns = [[np.nan if isinstance(item, Exception) else item for item in returned]]
        else:
            rows = [self._blank() if failed(item) else self._leaves(item) for item in returned]
            columns = [[row[i] for row in rows] for i in range(len(self.shapes))]
        return self._checked(columns, len(returned), is_whole=False)

    def of_batch(self, returned: Any, count: int) -> list[np.ndarray]:
        """`stacked`, for the one output of a vectorized call."""
        if isinstance(returned, Exception):
            return self.stacked([returned] * count)
        return self._checked(self._leaves(returned), count, is_whole=True)

    def _blank(self) -> list[np.ndarray]:
        kinds = zip(self.shapes, self.dtypes, strict=True)
        return [np.full(shape, 0 if dtype.kind in "biu" else np.nan, dtype) for shape, dtype in kinds]

    def _leaves(self, returned: Any) -> list[Any]:
        try:
            return self.tree.flatten_up_to(returned)
        except ValueError:
            raise TypeError(
                f"The black box returned {jax.tree.structure(returned)}, but returns= is {self.tree}."
            ) from None

    def _checked(self, columns: list[Any], count: int, is_whole: bool) -> list[np.ndarray]:
        arrays = []
        for column, shape, dtype in zip(columns, self.shapes, self.dtypes, strict=True):
            try:
                array = np.asarray(column).reshape(count, *shape)
            except ValueError:  # The values are ragged, or too few or too many.
                array = np.asarray(None)
            if array.dtype.kind not in ("biufc" if dtype.kind == "c" else "biuf"):
                what = f"real numbers of shape {shape}" if shape else "one real number"
                got = f"{column!r:.200} for {count} points" if is_whole else f"{column[0]!r:.200}"
                raise TypeError(
                    f"The black box must return {what} for each point, got {got}. Describe any other output "
                    "by an example, as in jn.black_box(fun, returns=np.zeros(3))."
                )
            if array.dtype != dtype:
                with np.errstate(over="ignore"):
                    array = array.astype(dtype)
            arrays.append(array)
        return arrays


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
    skipped: list[str] = field(default_factory=list, compare=False)
    """The exception that has been shown, if any has."""
    held: tuple[Static, ...] = ()
    """The arguments that stay on the host. A `Held` stands for each."""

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
        output = np.array(unmasked(self(x, *args)))
        sized = replace(self, outputs=_Outputs.like(output)) if np.iscomplexobj(output) else self
        return replace(sized.expecting(output.shape), first_call=[(x, output)])

    def with_args(self, args: tuple[Any, ...]) -> "BlackBox":
        return replace(self, fun=Static(functools.partial(_with_args, self.fun.value, args)))

    def holding(self, args: tuple[Any, ...]) -> tuple["BlackBox", tuple[Any, ...]]:
        """The box that keeps those `args` which JAX would round or unmask, and the `args` to call it with."""
        held = list(self.held)

        def stand_in(leaf: Any) -> Any:
            if not stays_on_host(leaf):
                return leaf
            held.append(Static(np.asanyarray(leaf)))
            return Held(len(held) - 1)

        args = jax.tree.map(stand_in, args)
        return replace(self, held=tuple(held)), args

    def show(self, output: Any) -> None:
        if isinstance(output, Exception) and not self.skipped:
            self.skipped.append(repr(output))
            message = f"The black box raised {output!r}. That call, and any other that raises, counts as NaN."
            warnings.warn(message, RuntimeWarning, stacklevel=1)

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
        real = jnp.finfo(jnp.result_type(float, *variables)).dtype
        outputs = (self.outputs or ONE_NUMBER).for_dtype(real)
        site = CallSite(self, number is not None, tree, tuple(roles), outputs, uses_x64())
        inputs = [without_keys(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
        types = list(map(jax.ShapeDtypeStruct, outputs.shapes, outputs.dtypes))
        return outputs.tree.unflatten(call_host(site, inputs + [number] * site.has_number, types))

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
    return [site.box for site in call_sites(function)]


def _role_of(argument: Any) -> str | Static:
    if not isinstance(argument, jax.Array):
        return Static(argument)
    return "key" if is_key(argument) else "data"


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _unless_known(fun: Callable[..., Any], start: Any, output: Any, x: Any, *args: Any) -> Any:
    return output if jax.tree.all(jax.tree.map(np.array_equal, x, start)) else fun(x, *args)
