"""A state as named arrays, which is how it is stored, and fitting any state to the call that continues it."""

from typing import Any

import jax

from jaxopt_nsg.backend.host_callback import with_keys, without_keys
from jaxopt_nsg.base.pytree import pytree, static
from jaxopt_nsg.runtime.run import State

FORMAT = 3
"""Of saved results. It rises with each release that changes the fields of a state."""
SAME_CALL = (
    "The solver, x0's shape and dtype, the constraints, has_aux, has_key and history must be those of the "
    "run that made it."
)


@pytree
class StoredState:
    """A state from a file. It holds no classes, so the file opens whatever becomes of them."""

    arrays: dict[str, Any]
    format: int = static()

    @property
    def requires_tol(self) -> Any:
        return self.arrays.get("driver.requires_tol", False)

    def __repr__(self) -> str:
        return f"StoredState({len(self.arrays)} arrays)"


def named_arrays(state: State | StoredState) -> dict[str, Any]:
    if isinstance(state, StoredState):
        return state.arrays
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(without_keys(state))}


def fit_state(state: State | StoredState, expected: State) -> State:
    """`state` with the structure of `expected`, whose leaves are shapes and dtypes."""
    describe = lambda leaves: [(leaf.shape, leaf.dtype) for leaf in leaves]
    leaves, tree = jax.tree.flatten(state)
    wanted, wanted_tree = jax.tree.flatten(expected)
    if (tree, describe(leaves)) == (wanted_tree, describe(wanted)):
        return state  # type: ignore[return-value]
    arrays = named_arrays(state)
    names = [_name(path) for path, _ in jax.tree.leaves_with_path(expected)]
    if unmatched := set(names) ^ set(arrays):
        raise ValueError(f"state comes from a different call: see {min(unmatched)}. {SAME_CALL}")
    fitted = with_keys([arrays[name] for name in names], wanted)
    for name, array, like in zip(names, fitted, wanted, strict=True):
        if (array.shape, array.dtype) != (like.shape, like.dtype):
            batch = " To continue a batch, use jax.vmap." * (array.ndim > like.ndim)
            raise ValueError(
                f"state comes from a different call: {name} is {array.dtype}{list(array.shape)}, where "
                f"{like.dtype}{list(like.shape)} is needed. {SAME_CALL}{batch}"
            )
    return jax.tree.unflatten(wanted_tree, fitted)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path).removeprefix(".")
