"""The folder of a study: `study.json` with its settings, and a file in `cells/` per batch of runs."""

import contextlib
import io
import itertools
import json
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxopt_nsg.base.files import UNFINISHED, PathLike, lock_beside, write_atomically
from jaxopt_nsg.study.storage.legacy import migrate
from jaxopt_nsg.study.storage.records import versions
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

    def __init__(self, path: PathLike, *, may_be_new: bool = False) -> None:
        """Read its settings and its runs. Nothing is written."""
        self.path = Path(path).expanduser()
        is_new = may_be_new and not (self.path / _MANIFEST).exists()
        self.manifest = _new_manifest(self.path) if is_new else _read_manifest(self.path)
        self.runs: Runs = {}
        self.damaged: list[Path] = []
        self._cells: dict[Path, RunRecord] = {}
        # Copying to some file systems leaves hidden companions of each file, which are not cells.
        for file in sorted(self.path.glob("cells/[!.]*.npz")):
            content = file.read_bytes()
            try:
                cell = self._parse(content)
                self._cells[file] = cell[0]
            except Exception as error:  # Damage shows as an error of zipfile, zlib, NumPy or their callees.
                fate = "It is left out, and resuming keeps it as *.damaged and redoes its runs"
                warnings.warn(f"The cell {file} cannot be used ({error}). {fate}.", stacklevel=3)
                self.damaged.append(file)
                continue
            for run in cell:
                if run.key not in self.runs or self.runs[run.key].status == RAISED:
                    self.runs[run.key] = run

    def save(self, settings: dict[str, Any]) -> None:
        self.manifest |= {"format": FORMAT, "accuracy": _accuracy(settings), "settings": settings}
        write_atomically(self.path / _MANIFEST, json.dumps(self.manifest, indent=1).encode())

    def set_aside(self, problems: set[str], solvers: set[str]) -> None:
        """Move the cells of these problems and solvers to `replaced/<number>`, which is itself a study."""
        chosen = [f for f, run in self._cells.items() if run.problem in problems or run.solver in solvers]
        if chosen:
            places = (self.path / "replaced" / str(number) for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            write_atomically(place / _MANIFEST, (self.path / _MANIFEST).read_bytes())
            (place / "cells").mkdir()
            for file in chosen:
                file.replace(place / "cells" / file.name)

    def write(self, runs: list[RunRecord]) -> None:
        """Store runs of one solver on one problem as a new cell. No cell is ever overwritten."""
        columns: dict[str, Any] = {name: [getattr(run, name) for run in runs] for name in RunRecord._fields}
        for name in ARRAY_COLUMNS:
            columns[f"{name}_sizes"] = list(map(len, columns[name]))
            columns[name] = np.concatenate(columns[name])
        content = io.BytesIO()
        np.savez_compressed(content, study=self.manifest["id"], **columns)
        settings, first = self.manifest["settings"], runs[0]
        problem = list(settings["problems"]).index(first.problem)
        solver = list(settings["solvers"]).index(first.solver)
        name = f"p{problem}-s{solver}-seed{first.seed}-{uuid.uuid4().hex[:8]}.npz"
        write_atomically(self.path / "cells" / name, content.getvalue())

    def _parse(self, content: bytes) -> list[RunRecord]:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        if arrays["study"] != self.manifest["id"]:
            raise ValueError("it belongs to another study")
        arrays.setdefault("version", np.full(len(arrays["seed"]), self.manifest["versions"]["jaxopt-nsg"]))
        columns = {name: arrays[name].tolist() for name in RunRecord._fields if name not in ARRAY_COLUMNS}
        for name in ARRAY_COLUMNS:
            columns[name] = np.split(arrays[name], np.cumsum(arrays[f"{name}_sizes"])[:-1])
        return [RunRecord(*row) for row in zip(*(columns[name] for name in RunRecord._fields), strict=True)]


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[Folder]:
    """The folder, for one call to write to. It is read under the lock, so that it cannot be out of date."""
    path = Path(path).expanduser()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"folder must be a folder, but {path} is a file.")
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(lock_beside(path / _MANIFEST).acquire(timeout=0))
        except TimeoutError:
            raise BlockingIOError(
                f"folder: another call is writing to {path}. Wait for it to end, or choose another folder. "
                "jn.study.load reads it meanwhile."
            ) from None
        yield Folder(path, may_be_new=True)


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
    if not stored.runs:
        raise ValueError(f"{stored.path} holds no finished runs yet.")
    return assemble(stored.runs, stored.manifest["settings"], stored.manifest["versions"])


def assemble(runs: Runs, settings: dict[str, Any], used: dict[str, str]) -> pd.DataFrame:
    """The table, in the order of the settings whatever order the runs finished in."""
    keys = itertools.product(settings["problems"], settings["solvers"], settings["seeds"])
    table = tabulate((runs[key] for key in keys if key in runs), Accuracy(**_accuracy(settings)))
    warn_of_versions(table)
    # pandas copies `attrs` in every operation, so they hold one short text rather than the settings.
    facts = {name: value for name, value in settings.items() if name not in LISTS}
    for budget in BUDGETS:
        if len(values := set(facts[budget].values())) == 1:
            facts[budget] = values.pop()
    solvers = {f"solver {name}": text for name, text in settings["descriptions"].items()}
    table.attrs["settings"] = json.dumps(solvers | facts | used)
    return table


def _accuracy(settings: dict[str, Any]) -> dict[str, float]:
    return {name: settings[name] for name in vars(Accuracy())}


def _new_manifest(folder: Path) -> dict[str, Any]:
    if any(file.suffix != UNFINISHED for file in folder.glob("cells/*")):
        raise ValueError(f"{folder} has cells but no {_MANIFEST} to say whose. Choose another folder.")
    settings: dict[str, Any] = {name: {} for name in (*LISTS, *BUDGETS)}
    return {"id": uuid.uuid4().hex, "versions": versions(), "settings": settings | {"seeds": []}}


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
