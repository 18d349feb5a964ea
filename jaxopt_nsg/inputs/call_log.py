"""The calls of a black box, kept so that a solve which is run again need not pay for them.

The file is JSON Lines, in the order in which the calls returned. `docs/black_boxes.md` lists its columns.
"""

import hashlib
import json
import os
import pickle
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nsg.base.files import PathLike

FORMAT = 1
KIND = "jaxopt-nsg call"
OPENING = json.dumps({"kind": KIND})[:-1].encode()
"""How every line begins, which tells a line that was cut short from another program's text."""


class Inputs(NamedTuple):
    x: tuple[float, ...]
    args: str | None
    key: tuple[int, ...] | None


Request = tuple[Inputs, int]
"""A call that a solve wants, and how many equal calls it has made before."""


class CallLog:
    """Without a `path` it keeps the calls in memory only."""

    def __init__(self, path: PathLike | None, version: str | int | float | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"log must be the path of a file, got {path!r}.")
        self.path = None if path is None else Path(path).expanduser().resolve()
        self.version = version
        self.outputs: dict[Request, list[Any]] = {}
        self.asked: list[Inputs] = []
        self._shapes = ""
        self._repeats: Counter[Inputs] = Counter()
        self._torn_at: int | None = None
        self._lacks_newline = False
        self._read()

    def begin(self, calls_made: int) -> None:
        """Count repeats for a new solve, or for one that continues after `calls_made`."""
        if not 0 < calls_made <= len(self.asked):
            self._read()
            self.asked = [inputs for inputs, _ in self.outputs][:calls_made]
            self._repeats = Counter(self.asked)
        while len(self.asked) > calls_made:
            self._repeats[self.asked.pop()] -= 1

    def request(self, inputs: Inputs, shapes: str) -> Request:
        if self.outputs and shapes != self._shapes:
            raise ValueError(
                f"log: {self.path} holds calls of {self._shapes}, not of {shapes}. Use another file."
            )
        self._shapes = shapes
        self.asked.append(inputs)
        self._repeats[inputs] += 1
        return inputs, self._repeats[inputs] - 1

    def add(self, request: Request, leaves: Sequence[np.ndarray], error: str | None = None) -> None:
        """It is on the disk when this returns."""
        (inputs, repeat), outputs = request, [leaf.tolist() for leaf in leaves]
        if self.path is not None:
            entry = {"kind": KIND, "format": FORMAT, "version": self.version, "shapes": self._shapes}
            entry |= inputs._asdict() | {"repeat": repeat}
            line = json.dumps(entry | {"fun": outputs[0], "aux": outputs[1:], "error": error}, default=repr)
            self._append(self.path, line.encode() + b"\n")
        self.outputs[request] = outputs

    def _append(self, path: Path, line: bytes) -> None:
        with path.open("ab") as file:
            if self._torn_at is not None:
                file.truncate(self._torn_at)
            file.write(b"\n" * self._lacks_newline + line)
            file.flush()
            os.fsync(file.fileno())
        self._torn_at, self._lacks_newline = None, False

    def _read(self) -> None:
        if self.path is None:
            return
        if self.path.is_dir():
            raise IsADirectoryError(f"log: {self.path} is a folder. Give the name of a file.")
        # A path that cannot be written should fail now, and not after the first call.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.outputs, self._torn_at, self._lacks_newline = {}, None, False
        with self.path.open("a+b") as file:
            file.seek(0)
            for number, line in enumerate(file, 1):
                is_unended = not line.endswith(b"\n")
                if not line.strip() or self._load(line):
                    self._lacks_newline = is_unended
                elif is_unended and OPENING.startswith(line[: len(OPENING)]):
                    self._torn_at = file.tell() - len(line)
                elif self.outputs or OPENING in line:
                    raise ValueError(
                        f"log: line {number} of {self.path} is damaged. Mend or delete that line."
                    )
                else:
                    raise ValueError(f"log: {self.path} is not a log of calls. Use another file.")

    def _load(self, line: bytes) -> bool:
        """Keep the call on this line, and tell whether there is one."""
        try:
            entry = json.loads(line)
            if entry["kind"] != KIND:
                return False
            if is_known := entry["format"] <= FORMAT:
                inputs = Inputs(tuple(entry["x"]), entry["args"], entry["key"] and tuple(entry["key"]))
                self.outputs[inputs, entry["repeat"]] = [entry["fun"], *entry["aux"]]
                self._shapes, version = entry["shapes"], entry["version"]
        except (ValueError, KeyError, TypeError):
            return False
        if not is_known:
            raise ValueError(f"log: {self.path} has format {entry['format']}. Upgrade jaxopt-nsg to read it.")
        if version != self.version:
            raise ValueError(
                f"log: {self.path} has version={version!r}, not {self.version!r}. Use another file."
            )
        return True


def digest(leaves: Sequence[Any]) -> str | None:
    """Of the leaves of `args`: arrays by their content, and anything else as it pickles."""
    if not leaves:
        return None
    is_array = lambda leaf: isinstance(leaf, np.ndarray | np.generic) and leaf.dtype != object
    try:
        plain = [(str(a.dtype), a.shape, a.tobytes()) if is_array(a) else a for a in leaves]
        return hashlib.sha256(b"".join(pickle.dumps(each, protocol=4) for each in plain)).hexdigest()[:32]
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise TypeError(f"log: args must pickle, so that calls can be told apart: {error}.") from error
