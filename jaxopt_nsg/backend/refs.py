"""A function that uses `jax.Ref` as a pure one, which a solver may call wherever it likes."""

from typing import Any

import jax

from jaxopt_nsg.backend.tracing import trace_flat


def without_refs(closed: Any, examples: list[Any]) -> Any:
    """A `Ref` from outside the function is read once, and becomes data."""
    effects = {type(effect).__name__ for effect in closed.effects}
    if not effects & {"InternalMutableArrayEffect", "ReadEffect", "WriteEffect"}:
        return closed
    if effects & {"WriteEffect", "AccumEffect"}:
        raise TypeError(
            "The function writes to a jax.Ref that was made outside it, so its value may depend on earlier "
            "calls. Make the Ref inside the function, or wrap the function in jn.black_box."
        )
    # JAX has no public way to do this, so only the functions that need it depend on it.
    from jax._src.state.discharge import discharge_state

    is_ref = lambda value: isinstance(jax.typeof(value), jax.ref.AbstractRef)
    data = [constant[...] if is_ref(constant) else constant for constant in closed.consts]

    def with_own_refs(*inputs: Any) -> list[Any]:
        own = [jax.new_ref(a) if is_ref(c) else a for a, c in zip(data, closed.consts, strict=True)]
        return jax.core.eval_jaxpr(closed.jaxpr, own, *inputs)

    return discharge_state(trace_flat(with_own_refs, examples))
