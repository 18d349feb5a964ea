"""Random numbers for building problems, which are the same whether or not JAX runs in float64."""

import numbers
from typing import Any

import jax
import numpy as np


def random_state(key: Any, purpose: str) -> np.random.RandomState:
    """A stream for `purpose` from a JAX key or an int; `7` means `jax.random.key(7)`.

    NumPy keeps the streams of `RandomState` fixed across its versions.
    """
    return np.random.RandomState([*_words(key), *purpose.encode()])


def _words(key: Any) -> list[int]:
    if isinstance(key, jax.core.Tracer):
        raise TypeError("key must be concrete: build problems outside jit and vmap")
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise ValueError(f"key must be one key, not a batch of shape {key.shape}")
        return np.asarray(jax.random.key_data(key)).tolist()
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return key.tolist()
        if key.ndim == 0:
            key = key.item()
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise TypeError(f"key must be a JAX key or an integer; got {key!r}")
    if not 0 <= int(key) < 2**64:
        raise ValueError(f"key must be between 0 and 2**64 - 1; got {key}")
    return list(divmod(int(key), 2**32))
