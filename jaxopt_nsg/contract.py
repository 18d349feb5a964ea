"""The contract that every solver keeps, as checks on small problems whose answers are known."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.backend.tracing import compilations
from jaxopt_nsg.base import checks
from jaxopt_nsg.core.solver import Solver
from jaxopt_nsg.core.status import Status
from jaxopt_nsg.minimize import minimize
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.solvers.population.base import Population, PopulationSolver, read_solver

CENTRE = np.array([1.0, -2.0, 0.5, 4.0])
"""The last variable's minimum lies outside the box [-3, 3]."""
WEIGHTS = np.array([1.0, 2.0, 3.0, 0.5])
START = np.array([-2.0, 2.0, 2.5, 0.0])
BUDGET = 4000
MANY = 10**6


def bowl(x: Any, centre: Any = CENTRE) -> Array:
    return jnp.sum(jnp.asarray(WEIGHTS, x.dtype) * (x - jnp.asarray(centre, x.dtype)) ** 2)


def flat(tree: Any) -> np.ndarray:
    return np.asarray(ravel_pytree(tree)[0])


def require(condition: Any, promise: str) -> None:
    if not np.all(condition):
        raise AssertionError(f"Expected that {promise}.")


def require_close(actual: Any, expected: Any, what: str, atol: float = 0, rtol: float = 0) -> None:
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, err_msg=f"Wrong {what}.")


@dataclass(frozen=True)
class Fixture:
    """A solver on the problem that the checks share."""

    solver: Any
    accuracy: float
    constraints: Any = ()
    most: float = 3.0
    """What the constraints limit the first variable to."""
    pullbacks: int = 1
    """How many backward passes make one derivative."""

    @property
    def is_local(self) -> bool:
        """A population leaves its start, and its budget may end before it is back."""
        return not isinstance(self.solver, PopulationSolver)

    def fun(self, x: Array, centre: Any = CENTRE, noise: Any = 0) -> Array:
        """What the solver is given, so that it minimises `bowl(x, centre) + noise`."""
        return bowl(x, centre) + noise

    def minimiser(self, centre: np.ndarray) -> np.ndarray:
        return np.clip(centre, -3, [self.most, 3, 3, 3])

    def minimize(self, fun: Callable[..., Any], x0: Any, **options: Any) -> Result:
        return minimize(fun, x0, self.solver, bounds=(-3, 3), constraints=self.constraints, **options)

    def traced_solve(self, x0: Any, centre: Any, seed: Any, **options: Any) -> Result:
        def fun(tree: Any, centre: Array) -> tuple[Array, Any]:
            x = jnp.concatenate([tree["a"][None], tree["b"].ravel()])
            return self.fun(x, centre), {"x": x}

        tree = {"a": x0[0], "b": x0[1:].reshape(1, 3)}
        return self.minimize(fun, tree, args=(centre,), key=jax.random.key(seed), has_aux=True, **options)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Result]:
        return jax.jit(self.traced_solve)

    def solve(self, x0: Any = START, centre: Any = CENTRE, seed: int = 0, **options: Any) -> Result:
        """One compiled solve serves most checks, since all that they vary is traced."""
        limits = {"max_evals": BUDGET, "max_steps": MANY, "target": -np.inf, "state": None}
        return self._compiled(x0, centre, seed, **limits | options)

    def is_consistent(self, result: Result) -> None:
        x, status = flat(result.x), Status(int(result.status))
        require(np.abs(x) <= 3, "x lies in the box")
        require_close(result.fun, np.sum(WEIGHTS * (x - CENTRE) ** 2), "fun for this x", rtol=1e-12)
        require_close(result.aux["x"], x, "aux for this x")
        require(result.success == (status in (Status.CONVERGED, Status.TARGET)), "success follows the status")
        if status == Status.CONVERGED:
            require_close(x, self.minimiser(CENTRE), "x for a CONVERGED run", atol=1e-4)


class Contract(Fixture):
    """Each method raises an `AssertionError` unless the solver keeps that promise."""

    def solves_a_pytree_problem_with_an_active_bound(self) -> None:
        result = self.solve()
        require(jax.tree.map(jnp.shape, result.x) == {"a": (), "b": (1, 3)}, "x is laid out like x0")
        require_close(flat(result.x), self.minimiser(CENTRE), "minimiser", atol=self.accuracy)
        require(result.fun < 0.6 * bowl(START), "the value falls")
        self.is_consistent(result)

    def gains_nothing_after_a_success(self) -> None:
        """A solve from a `CONVERGED` answer gains nothing, and a local one converges too."""
        starts = [START, 1e-6 * START, self.minimiser(CENTRE) + 1e-3 * np.sign(START)]
        for first in map(self.solve, starts):
            if first.status == Status.CONVERGED:
                again = self.solve(flat(first.x))
                require(again.fun >= first.fun - 1e-6, "a solve from a CONVERGED answer gains nothing")
                require(again.success or not self.is_local, "a solve from a CONVERGED answer converges too")

    def keeps_any_evaluation_budget(self) -> None:
        for budget in [*range(1, 41), 50, 97, 250]:
            result = self.solve(max_evals=budget)
            require(1 <= result.nfev + result.njev <= budget, f"the cost is between 1 and max_evals={budget}")
            require(result.fun <= bowl(START), "the result is no worse than the start")
            require(budget > 2 or result.status == Status.MAX_EVALS, "a tiny budget ends as MAX_EVALS")
            self.is_consistent(result)

    def keeps_the_step_budget(self) -> None:
        for budget in (0, 1, 3):
            result = self.solve(max_steps=budget)
            require(result.nit <= budget, f"nit is at most max_steps={budget}")
            is_right = result.status != Status.MAX_STEPS or result.nit == budget
            require(is_right, "MAX_STEPS means all were made")
            require(budget > 0 or result.status == Status.MAX_STEPS, "max_steps=0 ends as MAX_STEPS")
            self.is_consistent(result)

    def stops_at_the_target(self) -> None:
        target = float(0.6 * bowl(START))
        result = self.solve(target=target)
        require(result.status == Status.TARGET and result.fun <= target, "an easy target is reached")
        self.is_consistent(result)
        require(self.solve(target=0.4).status != Status.TARGET, "a target below the minimum is not reached")

    def moves_a_start_into_the_box(self) -> None:
        result = self.solve(np.array([-9.0, 2.0, 2.5, -7.0]), max_evals=1)
        require_close(flat(result.x), [-3, 2, 2.5, -3], "start", atol=1e-12)

    def ends_early_on_a_nan_objective(self) -> None:
        result = self.solve(centre=CENTRE * np.nan)
        require(result.status == Status.NON_FINITE and not result.success, "it ends as NON_FINITE")
        require(result.nfev < BUDGET / 4, "it ends early")

    def ends_at_once_on_a_non_finite_start(self) -> None:
        for bad in (np.nan, np.inf):
            result = self.solve(np.array([bad, 0, 0, 0]))
            ending = (result.status, result.nit, result.nfev)
            require(ending == (Status.NON_FINITE, 0, 0), "nothing is evaluated")

    def repeats_a_run_from_its_key(self) -> None:
        before: Any = np.random.get_state()
        jax.tree.map(np.testing.assert_array_equal, *(without_keys(self.solve(seed=3)) for _ in range(2)))
        np.testing.assert_equal(np.random.get_state(), before, "NumPy's global generator was used.")

    def resumes_exactly(self) -> None:
        for limit, part, whole in [("max_steps", 2, 7), ("max_evals", 13, 300), ("max_evals", 131, 700)]:
            first: dict[str, Any] = {limit: part}
            last: dict[str, Any] = {limit: whole}
            unbroken, resumed = self.solve(**last), self.solve(**last, state=self.solve(**first).state)
            for name in ("status", "nit", "nfev", "njev"):
                require_close(getattr(resumed, name), getattr(unbroken, name), f"{name} after resuming")
            require_close(flat(resumed.x), flat(unbroken.x), "x after resuming", atol=1e-12, rtol=1e-9)

    def agrees_under_nested_vmap_and_isolates_a_bad_lane(self) -> None:
        starts, centres = np.stack([START, START * np.nan, START / 2]), np.stack([CENTRE, CENTRE / 2])
        one = functools.partial(self.traced_solve, max_evals=200, max_steps=MANY, target=-np.inf)
        nested = jax.jit(jax.vmap(jax.vmap(one, (0, None, 0)), (None, 0, None)))
        results = nested(starts, centres, jnp.arange(3))
        require([leaf.shape[:2] == (2, 3) for leaf in jax.tree.leaves(results)], "every field is batched")
        require(results.status[:, 1] == Status.NON_FINITE, "the lane that starts at NaN is NON_FINITE")
        for i, j in [(0, 0), (0, 2), (1, 2)]:
            alone = self.solve(starts[j], centres[i], j, max_evals=200)
            in_batch = [results.status[i, j], results.nfev[i, j]]
            require_close(in_batch, [alone.status, alone.nfev], "lane's end")
            require_close(flat([x[i, j] for x in results.x.values()]), flat(alone.x), "lane's x", atol=1e-8)

    def keeps_float32_and_a_history_under_vmap(self) -> None:
        def solve_for(centre: Any) -> Result:
            fun = lambda x: self.fun(x, centre)
            return self.minimize(fun, START.astype(np.float32), max_evals=BUDGET, history=True)

        centres = np.stack([CENTRE, CENTRE / 2]).astype(np.float32)
        results = jax.vmap(solve_for)(centres)
        dtypes = {leaf.dtype for leaf in jax.tree.leaves(results) if jnp.issubdtype(leaf.dtype, jnp.floating)}
        require(dtypes == {np.dtype("float32")}, "every real number of the result and its state is float32")
        require_close(results.x, [*map(self.minimiser, centres)], "minimiser", atol=max(self.accuracy, 2e-2))
        history = results.history
        require_close(history.fun[:, 0], [bowl(START, c) for c in centres], "first entry", rtol=1e-5)
        require_close(history.fun[:, -1], results.fun, "last entry")
        require_close(history.cost[:, -1], results.nfev + results.njev, "last cost")
        require(np.diff(history.cost) >= 0, "the history's cost never falls")
        require((history.length >= 2) & (history.length <= history.cost.shape[1]), "its length is in range")

    def traces_with_x64_off(self) -> None:
        with jax.enable_x64(False):
            result = jax.eval_shape(lambda: self.minimize(self.fun, START))
        require(result.x.dtype == result.fun.dtype == np.float32, "the result is float32")

    def counts_its_calls_and_makes_them_in_the_box(self) -> None:
        calls: list[np.ndarray] = []
        gradients: list[None] = []
        traces: list[None] = []

        def backward(_: None, cotangent: Array) -> tuple[Array]:
            jax.debug.callback(lambda _: gradients.append(None), cotangent)
            return (cotangent,)

        watched: Any = jax.custom_vjp(lambda x: x)
        watched.defvjp(lambda x: (x, None), backward)

        def fun(x: Array, centre: Array) -> Array:
            traces.append(None)
            jax.debug.callback(lambda x: calls.append(np.array(x)), x)
            return self.fun(watched(x), centre)

        for budget, centre in [(50, CENTRE), (400, -CENTRE)]:
            del calls[:], gradients[:]
            with compilations() as compiled:
                result = self.minimize(fun, START, args=(centre,), max_evals=budget, key=budget)
            jax.block_until_ready(result)
            jax.effects_barrier()
            real_counts = [len(calls), len(gradients) / self.pullbacks]
            require_close([result.nfev, result.njev], real_counts, "nfev and njev")
            require(result.nfev + result.njev <= budget, "the real calls keep the budget")
            require(np.abs(calls) <= 3, "fun is called only in the box")
        require(len(traces) == 2, "each call traces fun once")
        require(not compiled, "new data, budgets and keys compile nothing")

    def is_not_fooled_by_noise(self) -> None:
        def run(key: Array) -> tuple[Array, ...]:
            noisy = lambda x, key: self.fun(x, CENTRE, 0.3 * jax.random.normal(key))
            # Single draws often fall below this target, but the true value never does.
            result = self.minimize(noisy, START, has_key=True, key=key, max_evals=1500, target=0.3)
            return result.fun, bowl(result.x), result.status, result.success, result.nfev + result.njev

        run_all = jax.jit(lambda: jax.vmap(run)(jax.random.split(jax.random.key(0), 24)))
        reported, truth, status, success, cost = jax.device_get(run_all())
        require(status != Status.TARGET, "no lucky value reaches the target")
        require(cost <= 1500, "the budget is kept")
        require(abs(np.mean(reported - truth)) < 0.1, "fun is an unbiased estimate")
        require(np.median(truth) < bowl(START) / 2, "the true value falls")
        require(truth[success] < bowl(self.minimiser(CENTRE)) + 1e-4, "a success is at the minimum")


CHECKS = tuple(filter(inspect.isfunction, vars(Contract).values()))


def check_solver(solver: Solver | Population, *, accuracy: float = 0.1) -> None:
    """Run the contract suite on a solver, and raise an `AssertionError` that names each promise it breaks.

    It covers `jit`, `vmap`, pytrees, both precisions, budgets, counts, bounds, statuses, noise and resuming,
    on a quadratic of four variables in a box. It compiles six solves.

    Args:
        solver: any solver for bounds, or a population method.
        accuracy: how near each variable must come to the minimiser at a cost of 4,000. The box is 6 wide.

    Example:
        >>> jn.extend.check_solver(jn.pso())  # It returns silently if every check passes.
    """
    contract, broken = Contract(read_solver("solver", solver), checks.positive("accuracy", accuracy)), []
    with jax.enable_x64(True):
        for check in CHECKS:
            try:
                check(contract)
            except AssertionError as error:
                broken.append(f"- {check.__name__.replace('_', ' ')}: {' '.join(str(error).split())}")
    if broken:
        raise AssertionError("\n".join(["The solver fails these checks:", *broken]))
