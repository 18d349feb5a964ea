"""The command line that the benchmarks share."""

import argparse
from pathlib import Path


def parser_for(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m experiments.benchmarks.{name}".rstrip("."), description=description
    )
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks") / name, help="where to write")
    parser.add_argument("--quick", action="store_true", help="a short form, whose times mean nothing")
    return parser
