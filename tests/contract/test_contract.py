"""Each check of `jn.extend.check_solver`, on each entry of the roster."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.tracing import trace
from jaxopt_nsg.contract import CENTRE, CHECKS, START, WEIGHTS
from tests.contract.roster import MOST, MOST_EQUATIONS, ROSTER
from tests.kernels import PLAIN, level


def marks(name):
    speed = [] if ROSTER[name].is_quick else [pytest.mark.slow]
    return [pytest.mark.xdist_group(name), *speed, *([pytest.mark.newest] if ROSTER[name].on_newest else [])]


@pytest.fixture(scope="module", params=[pytest.param(name, marks=marks(name)) for name in ROSTER])
def entry(request):
    yield ROSTER[request.param]
    jax.clear_caches()


@pytest.fixture(scope="module")
def contract(entry):
    return entry.contract(entry.solver, entry.accuracy, entry.constraints, MOST if entry.constraints else 3)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_it(contract, check):
    # By name, so that a contract for another front door can restate a check in its own terms.
    getattr(contract, check.__name__)()


def test_an_active_row_has_its_multiplier_and_the_others_none(entry, contract):
    multipliers = contract.solve(max_evals=entry.multiplier_budget).multipliers
    if entry.constraints:
        expected = [2 * WEIGHTS[0] * (CENTRE[0] - MOST), 0]
        # However coarse the solver, it must come within a tenth of the active multiplier, which is 0.5.
        np.testing.assert_allclose(multipliers, expected, atol=np.clip(4 * entry.accuracy, 1e-3, 0.05))
    else:
        assert multipliers is None


@pytest.mark.slow
def test_both_levels_of_a_kernel_give_the_same_bits(request, contract):
    solve = jax.jit(lambda x: without_keys(contract.minimize(contract.fun, x, max_evals=1000)))
    with level(PLAIN) as kernels:
        plain = jax.block_until_ready(solve(START))
        assert bool(kernels) != request.config.getoption("--ordinary")
        for kernel in kernels.values():
            kernel.optimise()
        jax.tree.map(np.testing.assert_array_equal, solve(START), plain)


def test_the_objective_appears_few_times_in_the_program(entry, contract):
    marked = lambda x: contract.fun(x) + jnp.cbrt(jax.lax.stop_gradient(x[0]) + 9)
    program = trace(lambda x: contract.minimize(marked, x).x, START)
    sites = sum(equation.primitive.name == "cbrt" for equation in program.equations())
    assert 1 <= sites <= entry.call_sites


def test_the_program_stays_small(request, contract):
    """The time to the first answer grows with the number of equations."""
    program = trace(lambda x: contract.minimize(contract.fun, x).x, START)
    assert len(list(program.equations())) <= MOST_EQUATIONS[request.node.callspec.id]
