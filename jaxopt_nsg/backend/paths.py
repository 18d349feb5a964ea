"""Which path a traced solve takes, in words."""

import jax
from jax.extend import source_info_util

from jaxopt_nsg.backend import cpu_fusion, fusible
from jaxopt_nsg.backend.tracing import HOST_CALLS, Traced


def path_of(traced: Traced, batching: str) -> tuple[str, str, str | None]:
    """Its name, the reason, and the operation that decides if one does."""
    if jax.default_backend() != "cpu":
        return "ordinary", "only a CPU has the fast path", None
    if not cpu_fusion.is_tested_version():
        return "ordinary", f"the fast path has not been tested on JAX {jax.__version__}", None
    if batching == "vectorized":
        return "ordinary", "batching is 'vectorized'", None
    if cpu_fusion.has_kernels(traced.jaxpr) and not cpu_fusion.kernels_pay(traced.jaxpr):
        return "ordinary", "the arrays are too large for kernels to save time", None
    obstacles = fusible.obstacles(fusible.unfit_equations(traced.jaxpr))
    if not obstacles:
        return "fused", "every operation fits in one kernel", None
    calls = [equation for equation in obstacles if equation.effects or equation.primitive.name in HOST_CALLS]
    equation = (calls or obstacles)[0]
    name, shapes = equation.primitive.name, ", ".join(str(atom.aval.shape) for atom in equation.invars[:2])
    if calls:
        what = "a black box or a step in NumPy" if name == "host_rows" else name
        return "ordinary", f"{what} calls back to Python", name
    place = source_info_util.summarize(equation.source_info)
    reason = f"{name} on arrays of shape {shapes} fits in no kernel" + f", at {place}" * bool(place)
    return ("partly fused", reason, name)
