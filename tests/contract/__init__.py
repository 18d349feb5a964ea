import importlib
from pathlib import Path

ROSTER = {
    name: entry
    for path in sorted((Path(__file__).parent / "roster").glob("*.py"))
    for name, entry in importlib.import_module(f"tests.contract.roster.{path.stem}").ENTRIES.items()
}
