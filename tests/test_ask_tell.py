import numpy as np
import pytest
from scipy.optimize import rosen

import jaxopt_nsg as jn

START = np.array([-1.2, 1.0])
SWARM = {"solver": jn.pso(), "bounds": (-2, 2), "max_evals": 200}


def finish(run):
    while not run.done:
        for number, x in reversed(run.ask()):
            run.tell(number, rosen(x))
    return run.result()


@pytest.mark.parametrize("options", [{}, SWARM], ids=["default", "swarm"])
def test_values_told_in_any_order_give_the_path_of_minimize(options):
    result, expected = (
        finish(jn.ask_tell(START, **options)),
        jn.minimize(jn.black_box(rosen), START, **options),
    )
    np.testing.assert_array_equal(result.x, expected.x)
    assert (result.nfev, result.status) == (expected.nfev, expected.status)


def test_mistakes_lose_nothing_and_a_log_outlives_the_run(tmp_path):
    run = jn.ask_tell(START, log=tmp_path / "told.jsonl", **SWARM)
    with pytest.raises(RuntimeError, match="no result"):
        run.result()
    while len(pending := run.ask()) == 1:
        run.tell(pending[0][0], rosen(pending[0][1]))
    (told, x), (waiting, _) = pending[1:3]
    run.tell(told, rosen(x))
    with pytest.raises(ValueError, match="told already"):
        run.tell(told, 0.0)
    with pytest.raises(ValueError, match="not asked for"):
        run.tell(10**6, 0.0)
    with pytest.raises(TypeError, match=r"^value: .* still pending"):
        run.tell(waiting, [1.0, 2.0])
    assert run.result().status == jn.Status.STOPPED

    again = jn.ask_tell(START, log=tmp_path / "told.jsonl", **SWARM)
    assert [number for number, _ in again.ask()] == [number for number, _ in pending if number != told]
    np.testing.assert_array_equal(finish(again).x, jn.minimize(jn.black_box(rosen), START, **SWARM).x)
