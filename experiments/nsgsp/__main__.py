"""Reproduce the NSGSP paper: `python -m experiments.nsgsp`."""

from collections.abc import Sequence

import jax

from experiments.nsgsp import oracle_map, oracles, servomotor, summary, tables, tuning
from experiments.nsgsp.protocol import Output
from experiments.paper_report import arguments

PARTS = {
    "functions": tables.functions,
    "constrained": tables.constrained,
    "servomotor": servomotor.run,
    "designs": tables.designs,
    "discrete": tables.discrete,
    "tuning": tuning.run,
    "oracles": oracles.run,
    "map": oracle_map.run,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = arguments("nsgsp", __doc__, quick="one problem and solver in each part")
    parser.add_argument("--seeds", type=int, default=50, help="runs per problem and solver")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="which parts to run")
    options = parser.parse_args(argv)
    if options.seeds < 2:
        parser.error("--seeds must be at least 2, for the standard deviations")

    output = Output(parser, options)
    left = [name for name in PARTS if name in options.only]
    while left:
        PARTS[left.pop(0)](output)
        summary.update(output)
        # Saving after each part leaves a report behind if the run is interrupted.
        output.save(missing=left)
        jax.clear_caches()
    output.finish()


if __name__ == "__main__":
    main()
