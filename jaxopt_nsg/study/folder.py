"""The folder of a study: `study.json` with its settings, and a file in `cells/` per batch of runs."""

import dataclasses
import io
import itertools
import json
import uuid
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_nsg.base.files import UNFINISHED, PathLike, write_atomically
from jaxopt_nsg.study.identity.records import versions
from jaxopt_nsg.study.legacy.folders import migrate
from jaxopt_nsg.study.table import ARRAY_COLUMNS, RAISED, Accuracy, RunRecord, tabulate, warn_of_versions

FORMAT = 3
"""Formats 1 and 2 know each problem and solver by one digest, and their rows hold no version."""
LISTS = ("problems", "solvers", "descriptions", "seeds")
"""The settings to which a later call may add."""
BUDGETS = ("max_evals", "max_steps")
"""The settings that have a value for each problem."""
_MANIFEST = "study.json"

Runs = dict[tuple[str, str, int], RunRecord]
"""Runs by problem, solver and seed."""


class Folder:
    """A folder that belongs to one study. No name of a problem or solver is ever part of a path."""

    def __init__(self, path: PathLike, accuracy: Accuracy | None = None) -> None:
        """With an `accuracy`, the study may be a new one. Nothing is written before `save`."""
        self.path = Path(path).expanduser()
        self._cells: dict[Path, tuple[str, str]] = {}
        self._damaged: dict[Path, Exception] = {}
        if accuracy is None or (self.path / _MANIFEST).exists():
            self.manifest = _read_manifest(self.path)
            return
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"folder must be a folder, but {self.path} is a file.")
        if any(file.suffix != UNFINISHED for file in self.path.glob("cells/*")):
            raise ValueError(f"{self.path} has cells but no {_MANIFEST} to say whose. Choose another folder.")
        self.manifest = {
            "id": uuid.uuid4().hex,
            "versions": versions(),
            "accuracy": vars(accuracy),
            "settings": {name: {} for name in (*LISTS, *BUDGETS)} | {"seeds": []},
        }

    def save(self, settings: dict[str, Any]) -> None:
        self.manifest |= {"format": FORMAT, "settings": settings}
        write_atomically(self.path / _MANIFEST, json.dumps(self.manifest, indent=1).encode())

    def set_aside(self, is_chosen: Callable[[str, str], bool]) -> None:
        """Move the cells read of the chosen problems and solvers to `replaced/<number>`, itself a study."""
        if chosen := [path for path, names in self._cells.items() if is_chosen(*names)]:
            places = (self.path / "replaced" / str(number) for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            write_atomically(place / _MANIFEST, (self.path / _MANIFEST).read_bytes())
            (place / "cells").mkdir()
            for path in chosen:
                path.replace(place / "cells" / path.name)

    def write(self, runs: list[RunRecord]) -> None:
        """Store runs of one solver on one problem as a new cell. No cell is ever overwritten."""
        arrays: dict[str, Any] = {"study": self.manifest["id"]}
        for field in dataclasses.fields(RunRecord):
            values = [getattr(run, field.name) for run in runs]
            if field.name in ARRAY_COLUMNS:
                arrays[field.name] = np.concatenate(values)
                arrays[field.name + "_sizes"] = [len(value) for value in values]
            else:
                arrays[field.name] = values
        content = io.BytesIO()
        np.savez_compressed(content, **arrays)
        settings, first = self.manifest["settings"], runs[0]
        problem = list(settings["problems"]).index(first.problem)
        solver = list(settings["solvers"]).index(first.solver)
        name = f"p{problem}-s{solver}-seed{first.seed}-{uuid.uuid4().hex[:8]}.npz"
        write_atomically(self.path / "cells" / name, content.getvalue())

    def read(self) -> Runs:
        """All stored runs. Cells that cannot be used are noted for `report_damage`."""
        runs: Runs = {}
        # Copying to some file systems leaves hidden companions of each file, which are not cells.
        for path in sorted(self.path.glob("cells/[!.]*.npz")):
            content = path.read_bytes()
            try:
                cell = self._parse(content)
                self._cells[path] = cell[0].problem, cell[0].solver
            except Exception as error:  # Damage shows as an error of zipfile, zlib, NumPy or their callees.
                self._damaged[path] = error
                continue
            for key, run in by_key(cell).items():
                if key not in runs or runs[key].status == RAISED:
                    runs[key] = run
        return runs

    def report_damage(self, *, set_aside: bool) -> None:
        fate = "It is kept as *.damaged, and its runs are redone" if set_aside else "It is left out"
        for path, error in self._damaged.items():
            warnings.warn(f"The cell {path} cannot be used ({error}). {fate}.", stacklevel=3 + set_aside)
            if set_aside:
                path.replace(path.with_suffix(".damaged"))

    def _parse(self, content: bytes) -> list[RunRecord]:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as arrays:
            if arrays["study"] != self.manifest["id"]:
                raise ValueError("it belongs to another study")

            def column(name: str) -> list[Any]:
                if name in ARRAY_COLUMNS:
                    return np.split(arrays[name], np.cumsum(arrays[name + "_sizes"])[:-1])
                if name == "version" and name not in arrays:
                    return [self.manifest["versions"]["jaxopt-nsg"]] * len(arrays["seed"])
                return arrays[name].tolist()

            columns = [column(field.name) for field in dataclasses.fields(RunRecord)]
        return [RunRecord(*values) for values in zip(*columns, strict=True)]


def load(folder: PathLike) -> pd.DataFrame:
    """Read all the runs stored in a study's folder, finished or not. Nothing is run or changed.

    Args:
        folder: the `folder` of an earlier `run`, or one of the `replaced/<number>` folders inside it.

    Returns:
        The table of the study, with the runs of every call that has added to the folder.

    Example:
        >>> import tempfile
        >>> problem = jn.Problem(lambda x: x @ x, [1.0, 2.0], f_star=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jn.study.run(problem, {"halve": lambda task: task.x0 / 2}, seeds=2, folder=folder)
        ...     jn.study.load(folder).fun.tolist()
        [1.25, 1.25]
    """
    stored = Folder(folder)
    runs, manifest = stored.read(), stored.manifest
    stored.report_damage(set_aside=False)
    if not runs:
        raise ValueError(f"{stored.path} holds no finished runs yet.")
    return assemble(runs, manifest["settings"], Accuracy(**manifest["accuracy"]), manifest["versions"])


def assemble(runs: Runs, settings: dict[str, Any], accuracy: Accuracy, used: dict[str, str]) -> pd.DataFrame:
    """The table, in the order of the settings whatever order the runs finished in."""
    keys = itertools.product(settings["problems"], settings["solvers"], settings["seeds"])
    table = tabulate((runs[key] for key in keys if key in runs), accuracy)
    warn_of_versions(table)
    # pandas copies `attrs` in every operation, so they hold one short text rather than the settings.
    facts = {name: value for name, value in settings.items() if name not in LISTS}
    for budget in BUDGETS:
        if len(values := set(facts[budget].values())) == 1:
            facts[budget] = values.pop()
    solvers = {f"solver {name}": text for name, text in settings["descriptions"].items()}
    table.attrs["settings"] = json.dumps(solvers | facts | used)
    return table


def by_key(runs: Iterable[RunRecord]) -> Runs:
    return {(run.problem, run.solver, run.seed): run for run in runs}


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / _MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not the folder of a study: it has no {_MANIFEST}.")
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] <= FORMAT:
            if manifest["format"] < FORMAT:
                migrate(manifest)
            return {key: manifest[key] for key in ("format", "id", "versions", "accuracy", "settings")}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is damaged or not ours ({error!r}). Restore it, or choose another folder."
        ) from error
    raise ValueError(
        f"{folder} is in the newer format {manifest['format']}, and this release reads up to format "
        f"{FORMAT}. Upgrade jaxopt-nsg, or choose another folder."
    )
