"""The record of its problem that a state carries. It is made from traced data, so it works under `jit`."""

import functools
import sys
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.staging import Staged, Structure
from jaxopt_nsg.backend.tracing import at_any_depth
from jaxopt_nsg.base.numerics import GOLDEN, mix
from jaxopt_nsg.base.pytree import pytree
from jaxopt_nsg.identity.fingerprint import fingerprint, without_addresses

UNKNOWN = np.uint32(0)
"""Every digest is odd, so none equals this."""
SMALL = 4096
"""In words."""
VERSIONS = np.uint32(zlib.crc32(f"{jax.__version__} {sys.version_info[:2]}".encode()) | 1)


@pytree
class Record:
    sides: Array
    """A digest of the bounds, the grid and the sides of the constraints."""
    functions: Array
    """A digest of the traced functions and all their data. The same problem may also be traced otherwise."""
    versions: Array
    """Of JAX and Python, on which that depends."""

    @classmethod
    def of(cls, sides: Any, functions: Sequence[Staged], data: Any, host_code: Array) -> "Record":
        """`host_code` is a digest of the black boxes."""
        code = np.array([_code(function.program) for function in functions], np.uint32)
        digest = jnp.where(host_code == UNKNOWN, UNKNOWN, _digest((code, host_code, data)))
        return cls(_digest(sides), digest, jnp.asarray(VERSIONS))


@functools.lru_cache(maxsize=256)
def _code(program: Structure) -> int:
    settings = (value for equation in at_any_depth(program.jaxpr.eqns) for value in equation.params.values())
    arrays = [getattr(value, "consts", None) for value in (program.jaxpr, *settings)]
    return int(fingerprint([without_addresses(str(program.jaxpr)), arrays])[:8], 16)


def _digest(tree: Any) -> Array:
    """Each word is mixed with its place. Small arrays are joined, so that they need few operations."""
    words = list(map(_words, jax.tree.leaves(without_keys(jax.tree.map(jnp.asarray, tree)))))
    small = [array.ravel() for array in words if array.size <= SMALL]
    digest: Any = np.uint32(0)
    for array in ([jnp.concatenate(small)] if small else []) + [a for a in words if a.size > SMALL]:
        places = digest
        for axis, length in enumerate(array.shape):
            places = places * np.uint32(length) + jax.lax.broadcasted_iota(jnp.uint32, array.shape, axis)
        digest += jnp.sum(mix(array + places * GOLDEN), dtype=jnp.uint32)
    return jnp.asarray(digest | 1, jnp.uint32)


def _words(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    wide = array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    return wide if wide.dtype == jnp.uint32 else jax.lax.bitcast_convert_type(wide, jnp.uint32)
