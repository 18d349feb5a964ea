"""Running any function as a kernel, at a chosen level."""

import contextlib
import weakref

import jax
import pytest

from jaxopt_nsg.backend.native import entry, kernel
from jaxopt_nsg.backend.solve_primitive import run_batchable

PLAIN, OPTIMISED = 2**40, 0
"""Values of `PAYS`: never to optimise, and to optimise everything at once."""


@contextlib.contextmanager
def level(pays):
    """Programs that are lowered inside get kernels of their own, which this gives."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel, "PAYS", pays)
        patch.setattr(entry, "_kernels", kernels := weakref.WeakValueDictionary())
        yield kernels


def as_kernel(function, *inputs, pays=PLAIN):
    with level(pays) as kernels:
        program = jax.jit(lambda *inputs: run_batchable(lambda: function(*inputs), "auto"))
        outputs = jax.block_until_ready(program(*inputs))
        assert [bool(each.hot) for each in kernels.values()] == [pays != PLAIN]
    return outputs
