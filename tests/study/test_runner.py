"""Running a study: what the table holds, and that it does not depend on how the runs were spread."""

import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import sparse
from scipy import optimize

import jaxopt_nsg as jn
from jaxopt_nsg import study
from jaxopt_nsg.base.threads import deferred_interrupt

TIMES = ["time", "compile_time"]


def valley(x, centre):
    return jnp.sum(jnp.array([1.0, 10.0]) * (x - centre) ** 2) + 3


VALLEY = jn.Problem(valley, [0, 0], args=(0.5,), bounds=(-2, 2), f_star=3, x_star=[0.5, 0.5])


def stay(task):
    return task.x0


def lbfgsb(task):
    return optimize.minimize(task.value_and_grad, task.x0, jac=True, bounds=task.bounds, method="L-BFGS-B")


SOLVERS = {"nsg": jn.nsg(), "lbfgsb": lbfgsb, "stay": stay}


@pytest.fixture(scope="module")
def table():
    return study.run(VALLEY, SOLVERS, seeds=4, max_evals=1e3)


def test_a_row_is_what_minimize_gives_from_that_start_and_key(table):
    assert list(zip(table.solver, table.seed, strict=True)) == [(s, i) for s in SOLVERS for i in range(4)]
    assert list(table.solved) == [True] * 8 + [False] * 4
    np.testing.assert_allclose(table.fun, [valley(x, 0.5) for x in table.x])
    row, start = table.iloc[3], table.x.iloc[-1]
    options = {"args": (0.5,), "bounds": (-2, 2), "key": jax.random.key(3), "max_evals": 1000}
    result = jn.minimize(valley, start, jn.nsg(), **options)
    assert (row.nfev, row.njev, row.nit, row.status) == (result.nfev, result.njev, result.nit, "CONVERGED")
    assert (row.curve_fun[0], row.curve_cost[-1]) == pytest.approx((float(valley(start, 0.5)), row.cost))
    assert (table.cost_to_target <= table.cost)[:8].all()


def test_a_seed_depends_on_neither_the_other_seeds_nor_the_threads(table):
    alone = study.run(VALLEY, SOLVERS, seeds=[2], max_evals=1000, workers=1)
    expected = table[table.seed == 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(alone.drop(columns=TIMES), expected.drop(columns=TIMES), check_exact=True)


def test_stop_at_target_spends_just_the_cost_to_target(table):
    stopped = study.run(VALLEY, {"nsg": jn.nsg(), "lbfgsb": lbfgsb}, seeds=4, stop_at_target=True)
    assert set(stopped.status) <= {"TARGET", "CONVERGED"}
    assert list(stopped.cost) == list(stopped.cost_to_target) == list(table.cost_to_target[:8])


def test_starts_come_from_the_box_where_it_is_finite():
    box = (np.array([5.0, -np.inf]), np.array([6.0, 0.0]))
    problem = jn.Problem(
        lambda p: p["a"].sum(), {"a": np.array([1, -2])}, start_box=jn.Bounds({"a": box[0]}, {"a": box[1]})
    )
    drawn = np.stack(study.run(problem, {"stay": stay}, seeds=20).x)
    assert len(set(drawn[:, 0])) == 20
    assert (abs(drawn[:, 0] - 5.5) <= 0.5).all()
    assert (drawn[:, 1] == -2).all()
    assert list(study.run(problem, {"stay": stay}, seeds=1, starts="x0").x[0]) == [1, -2]


def test_a_peer_is_counted_and_ended_at_the_budget():
    seen = []

    def endless(task):
        while True:
            seen.append(task.fun(np.full(2, np.sin(len(seen)))))

    (row,) = study.run(VALLEY, {"endless": endless}, seeds=1, max_evals=lambda p: 5 * len(p.x0)).itertuples()
    assert (row.status, row.success, row.cost, len(seen)) == ("MAX_EVALS", False, 10, 10)
    assert row.fun == row.curve_fun[-1] == min(seen)


def test_a_claim_of_success_does_not_make_a_run_solved():
    constraints = [
        optimize.LinearConstraint([[1.0, 1.0]], 2, np.inf),
        jn.NonlinearConstraint(lambda x: x[0] - x[1], 0, 0),
    ]
    problem = jn.Problem(lambda x: x @ x, [3.0, 0.0], constraints=constraints, f_star=2)
    solvers = {
        "slsqp": lambda task: optimize.minimize(
            task.fun, task.x0, constraints=task.constraints, method="SLSQP"
        ),
        "boast": lambda task: optimize.OptimizeResult(x=[0.25, 0.25], fun=2.0, success=True),
    }
    table = study.run(problem, solvers, seeds=1)
    assert (list(table.success), list(table.solved)) == ([True, True], [True, False])
    assert (table.fun[1], table.maxcv[1]) == (0.125, 1.5)


def test_every_form_of_constraint_reaches_a_peer_as_scipys_object():
    constraints = [
        jn.LinearConstraint(sparse.BCOO.fromdense(jnp.array([[1.0, 1.0]])), lower=2),
        jn.NonlinearConstraint(lambda x: [x[0] - x[1], x**2], upper=[0, 9, 9]),
        jn.NonlinearConstraint(jn.black_box(lambda x: x[1] - x[0]), lower=1),
    ]
    slsqp = lambda task: optimize.minimize(task.fun, task.x0, constraints=task.constraints, method="SLSQP")
    table = study.run(jn.Problem(lambda x: x @ x, [3.0, 0.0], constraints=constraints), {"a": slsqp}, seeds=1)
    np.testing.assert_allclose(table.x[0], [0.5, 1.5], atol=1e-6)


def test_noise_is_averaged_and_cancelled_at_a_known_optimum():
    noisy = lambda x, key: x @ x + jax.random.normal(key)
    known = jn.Problem(noisy, [2.0], has_key=True, f_star=0, x_star=[0.0])
    unknown = jn.Problem(noisy, [2.0], has_key=True)
    table = study.run({"known": known, "unknown": unknown}, {"stay": stay}, seeds=1, noise_samples=2500)
    assert table.fun[0] == pytest.approx(4, abs=1e-12)
    assert table.fun[1] == pytest.approx(4, abs=4 / 50)


def test_runs_that_raise_are_recorded_and_the_rest_go_on():
    def fussy(task):
        return 1 / (task.seed - 1) * task.x0

    broken = jn.Problem(lambda x: x.no_such_thing, [1.0], name="broken")
    with pytest.warns(UserWarning, match="7 of 12 runs raised"):
        table = study.run([VALLEY, broken], {"fussy": fussy, "default": None}, seeds=3)
    assert list(table.status == "RAISED") == [False, True] + [False] * 4 + [True] * 6
    assert "ZeroDivisionError" in table.message[1]
    assert "no_such_thing" in table.message[11]
    assert list(table.solved) == [False] * 3 + [True] * 3 + [False] * 6


def test_plain_functions_overlap_only_when_workers_are_asked_for():
    meeting, alone = threading.Barrier(2, timeout=20), threading.Lock()

    def needs_company(task):
        meeting.wait()
        return task.x0

    def needs_solitude(task):
        assert alone.acquire(blocking=False)
        time.sleep(0.02)
        alone.release()
        return task.x0

    assert set(study.run(VALLEY, {"a": needs_company}, seeds=2, workers=2).status) == {"RETURNED"}
    assert set(study.run(VALLEY, {"a": needs_solitude}, seeds=4).status) == {"RETURNED"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": valley}, "jn.Problem"),
        ({"problems": []}, "problems is empty"),
        ({"problems": [VALLEY, VALLEY]}, "Several problems are called 'valley'"),
        ({"solvers": [jn.nsg()]}, "dict of names"),
        ({"solvers": {"a": jn.nsg}}, "call it"),
        ({"solvers": {"a": "nsg"}}, "must be a solver"),
        ({"solvers": {"a": lambda f, x0: x0}}, "one argument"),
        ({"seeds": 0}, "seeds"),
        ({"seeds": [1, 1]}, "different integers"),
        ({"seeds": 10**9}, "up to 1,000,000"),
        ({"max_evals": 0.5}, "max_evals"),
        ({"atol": np.nan}, "atol"),
        ({"starts": "sobol"}, "starts"),
        ({"rerun": "bfgs"}, "rerun must be one of"),
        ({"executor": 4}, "executor"),
        ({"problems": jn.Problem(jnp.sum, [0.0]), "stop_at_target": True}, "f_star"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        study.run(**{"problems": VALLEY, "solvers": SOLVERS} | change, folder=tmp_path)
    assert not list(tmp_path.iterdir())


def test_plot_path_runs_from_the_start_to_the_minimum():
    path = study.plot_path(VALLEY, {"nsg": jn.nsg()}, resolution=20).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [[0, 0], [0.5, 0.5]], atol=1e-5)
    with pytest.raises(ValueError, match="two variables"):
        study.plot_path(jn.Problem(jnp.sum, [0.0]), {"nsg": jn.nsg()})


def test_an_interrupt_that_python_would_drop_still_ends_the_study():
    class Collected:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), deferred_interrupt():
            Collected()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_function_that_belongs_to_no_module_is_a_solver(tmp_path):
    table = study.run(VALLEY, {"stay": eval("lambda task: task.x0", {})}, seeds=1, folder=tmp_path)
    assert list(table.status) == ["RETURNED"]
