"""The time of one evaluation in `jn.nsg()`, against a bare NSG in C. Both use one core. It needs `cc`."""

import ctypes
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_nsg as jn
from experiments.benchmarks.local_cases import Case, catalogue
from experiments.benchmarks.local_peers import MAX_STEPS, TOL
from experiments.benchmarks.options import parser_for
from experiments.benchmarks.timing import time_call, time_in_turn, time_jitted


def race(case: Case, library: ctypes.CDLL) -> dict[str, Any]:
    starts = np.asarray(case.draw_starts())

    def ours(x0: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jn.minimize(case.fun, x0, jn.nsg(), tol=TOL, max_steps=MAX_STEPS, batching="sequential")
        return result.x, result.nfev

    def in_c() -> tuple[np.ndarray, int]:
        x = starts.copy()
        return x, library.solve_all(case.n, len(x), ctypes.c_void_p(x.ctypes.data), ctypes.c_double(TOL))

    row: dict[str, Any] = {"problem": case.name}
    timings = time_in_turn([time_jitted(jax.vmap(ours), starts), time_call(in_c)])
    for name, timing in zip(("jn.nsg()", "C"), timings, strict=True):
        x, evaluations = timing.output
        row[f"{name}, ns"] = 1e9 * timing.seconds / np.sum(evaluations)
        row[f"{name} solves"] = np.mean(np.abs(jax.vmap(jax.grad(case.fun))(x)).max(axis=1) < 10 * TOL)
    return row | {"multiple": row["jn.nsg(), ns"] / row["C, ns"]}


def main(argv: Sequence[str] | None = None) -> jn.study.Report:
    options = parser_for("overhead", __doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    source, built = Path(__file__).with_name("bare_nsg.c"), options.out.resolve() / "bare_nsg.so"
    subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
    cases = [catalogue("rosenbrock", 2, 512), catalogue("rastrigin", 10, 512)][: 1 if options.quick else None]
    table = pd.DataFrame([race(case, ctypes.CDLL(str(built))) for case in cases])
    print(table.to_string(index=False, float_format="{:.3g}".format))
    jn.study.to_csv(table, options.out / "overhead.csv")
    report = jn.study.Report("The cost of an evaluation").table(table, digits=3)
    report.save(options.out / "report.html")
    return report


if __name__ == "__main__":
    main()
