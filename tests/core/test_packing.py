"""Packing scalars changes how a program runs, and never what it computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_nsg as jn
from jaxopt_nsg.core import kernel, packing
from jaxopt_nsg.core.tracing import trace
from tests.functions import rosenbrock

pytestmark = pytest.mark.usefixtures("quick_compilation")

AWKWARD = [np.nan, np.inf, -np.inf, -0.0, 1e-300, 1 / 3]


def rotations(floats, passes, array):
    """A loop with a branch, which moves every kind of scalar one place on in each odd pass."""
    count = jnp.arange(len(floats))
    kinds = [floats, floats.astype("float32"), count.astype("int32") - 2**31 // 2, count % 3 == 0, count]
    rotate = lambda groups: [group[1:] + group[:1] for group in groups]

    def body(carry):
        made, groups, array = carry
        return made + 1, jax.lax.cond(made % 2 == 1, rotate, lambda groups: groups, groups), array + 1

    return jax.lax.while_loop(lambda carry: carry[0] < passes, body, (0, list(map(list, kinds)), array))


def packed(function, *inputs):
    traced = trace(function, *inputs)
    return trace(lambda: packing.run_packed(traced.jaxpr, *inputs, constants=traced.constants))


def carried(traced):
    return [len(equation.outvars) for equation in traced.equations() if equation.primitive.name == "while"]


@pytest.mark.parametrize("size", [4, 6, 7])
def test_every_scalar_arrives_in_its_place_bit_for_bit(size):
    inputs = np.resize(AWKWARD, size), 4, np.zeros(2)
    program = packed(rotations, *inputs)
    assert carried(program) == [3 + (size + 1) + 1]  # Three vectors, the 64-bit integers, and the array.
    for found, expected in zip(program(), jax.tree.leaves(rotations(*inputs)), strict=True):
        assert (found.dtype, found.tobytes()) == (expected.dtype, expected.tobytes())


def test_vectorised_loops_and_those_with_large_arrays_are_left_alone():
    floats, large = np.arange(6.0), np.zeros(packing.LARGEST_ARRAY + 1)
    for function in (
        lambda: jax.vmap(lambda passes: rotations(floats, passes, np.zeros(2)))(np.array([2, 5])),
        lambda: rotations(floats, 4, large),
    ):
        program = packed(function)
        assert carried(program) == carried(trace(function))
        chex.assert_trees_all_equal(program(), jax.tree.leaves(function()))


@pytest.mark.parametrize("solver", [jn.lbfgs(), jn.hopping()], ids=["lbfgs", "hopping"])
def test_a_packed_batch_of_solves_equals_an_ordinary_one(solver, monkeypatch):
    def solve_all():
        fun = lambda x: rosenbrock(x[np.array([2, 0, 1])])
        solve = lambda x0: jn.minimize(fun, x0, solver, bounds=(-2, 2), max_evals=60)
        lowered = jax.jit(jax.vmap(solve)).lower(starts)
        return lowered.compile()(starts), lowered.as_text()

    starts = np.random.default_rng(0).uniform(-2, 2, (3, 3))
    results, program = solve_all()
    is_packed = kernel.is_tested_version()
    monkeypatch.setattr(kernel, "TESTED_VERSIONS", {})
    expected, ordinary_program = solve_all()
    assert (program.count("select") > ordinary_program.count("select")) == is_packed
    np.testing.assert_array_equal(results.nfev, expected.nfev)
    np.testing.assert_allclose(results.x, expected.x, atol=1e-8)
