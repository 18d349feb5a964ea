"""Reproduce the NSGSP paper: `python -m experiments.nsgsp`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments.nsgsp import oracle_map, oracles, servomotor, tables, tuning
from experiments.nsgsp.protocol import PROTOCOL, Output

PARTS = {
    "tuning": tuning.run,
    "functions": tables.functions,
    "constrained": tables.constrained,
    "servomotor": servomotor.run,
    "designs": tables.designs,
    "discrete": tables.discrete,
    "oracles": oracles.run,
    "map": oracle_map.run,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.nsgsp", description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="runs per problem and solver")
    parser.add_argument("--out", type=Path, default=Path("results/nsgsp"), help="where results go")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="which parts to run")
    parser.add_argument("--quick", action="store_true", help="one problem and solver in each part")
    options = parser.parse_args(argv)
    if options.seeds < 2:
        parser.error("--seeds must be at least 2, for the standard deviations")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: {error}")
    jax.config.update("jax_enable_x64", True)

    output = Output(options.out, options.seeds, options.quick)
    output.page.text(PROTOCOL)
    for name, run in PARTS.items():
        if name in options.only:
            run(output)
            # Saving after each part leaves a report behind if the run is interrupted.
            report = output.page.save(options.out / "report.html")
            jax.clear_caches()
    print(f"\nReport: {report}")


if __name__ == "__main__":
    main()
