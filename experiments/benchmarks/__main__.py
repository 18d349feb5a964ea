"""Run every benchmark, one after another, into one report."""

import importlib
from collections.abc import Sequence

import jax

import jaxopt_nsg as jn
from experiments.benchmarks.options import parser_for

NAMES = (
    "first_answer",
    "local",
    "overhead",
    "cutest",
    "nist",
    "fits",
    "sparse_recovery",
    "units",
    "real_data",
    "noise",
    "swarms",
    "constrained",
    "hock_schittkowski",
    "more_wild",
    "simulations",
    "linear",
    "cores",
    "bbob",
    "discrete",
    "mixint",
    "fronts",
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = parser_for("", __doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    options = parser.parse_args(argv)
    report = jn.study.Report("Benchmarks")
    for name in options.only:
        benchmark = importlib.import_module(f"experiments.benchmarks.{name}")
        report.include(benchmark.main(["--out", str(options.out / name), *["--quick"] * options.quick]))
        jax.clear_caches()
        # Saving as it goes keeps what is done, should the long run be cut short.
        path = report.save(options.out / "report.html")
    print(f"The report is {path}.")


if __name__ == "__main__":
    main()
