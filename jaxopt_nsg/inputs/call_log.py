"""The calls of a black box, kept so that a solve which is run again need not pay for them.

The file is JSON Lines, in the order in which the calls returned. `docs/black_boxes.md` lists its columns.
"""

import hashlib
import json
import os
import pickle
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxopt_nsg.base.files import PathLike, lock_beside
from jaxopt_nsg.identity.fingerprint import code_record, has_other_code

FORMAT = 2
"""Format 1 has no `run`, `code` or `checksum`, and its digest of `args` leaves out their names."""
KIND = "jaxopt-nsg call"
OPENING = json.dumps({"kind": KIND})[:-1].encode()
"""How every line begins, which tells a line that was cut short from another program's text."""
ROUNDINGS = 100
"""By this many, a function's value may differ between two machines or two orders of summing."""


class Inputs(NamedTuple):
    x: tuple[float, ...]
    args: str | None
    key: tuple[int, ...] | None
    run: str | None = None
    """Of a study, in which each run needs draws of its own."""


Request = tuple[Inputs, int]
"""A call that a solve wants, and how many equal calls it has made before."""


class CallLog:
    """Without a `path` it keeps the calls in memory only. Without a `fun`, nothing can be checked."""

    _shapes: str
    _is_noisy: bool

    def __init__(
        self, path: PathLike | None, version: Any, fun: Callable[..., Any] | None = None, noisy: Any = None
    ) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"log must be the path of a file, got {path!r}.")
        self.path = None if path is None else Path(path).expanduser().resolve()
        self.version, self._fun, self._is_said_noisy = version, fun, bool(noisy)
        self.run: str | None = None
        self.asked: list[Inputs] = []
        self._repeats: Counter[Inputs] = Counter()
        self._forget()
        self._read()

    def begin(self, calls_made: int) -> None:
        """Count repeats for a new solve, or for one that continues after `calls_made`."""
        if not 0 < calls_made <= len(self.asked):
            self._read()
            self.asked = [inputs for inputs, _ in self.outputs][:calls_made]
            self._repeats = Counter(self.asked)
        while len(self.asked) > calls_made:
            self._repeats[self.asked.pop()] -= 1

    def begin_run(self, name: str | None) -> None:
        """Count repeats for a run of a study, whose calls no other run replays."""
        self.run, self.asked, self._repeats = name, [], Counter()

    def request(self, inputs: Inputs, in_format_1: Inputs, shapes: str) -> Request:
        if self.outputs and shapes != self._shapes:
            raise self._refusal(f"holds calls of {self._shapes}, not of {shapes}")
        self._shapes = shapes
        request, former = (inputs, self._repeats[inputs]), (in_format_1, self._repeats[inputs])
        self.asked.append(inputs)
        self._repeats[inputs] += 1
        # Format 1 cannot tell this call from one with other names in its args, or from another run's draw.
        if (
            request not in self.outputs
            and former in self._of_format_1
            and not (self._is_noisy and inputs.run)
        ):
            self.outputs[request] = self.outputs[former]
            if _is_finite(self.outputs[former]):
                self._unchecked.add(request)
        return request

    def to_call(self, requests: list[Request]) -> list[int]:
        """The places of the new ones, of those that had raised, and of one stored call to check the rest."""
        new = [i for i, request in enumerate(requests) if request not in self.outputs]
        if self._fun is None:
            return new
        is_doubted = lambda request: request in self._unchecked and request[0].args not in self._checked_args
        doubted = [i for i, request in enumerate(requests) if is_doubted(request)]
        if doubted and self._is_noisy:
            if self.version is None:
                raise ValueError(
                    f"log: {self.path} holds noisy values, which cannot show that the function is the same. "
                    "If it is, give jn.black_box a version=. Otherwise use another file."
                )
            doubted = []
        return sorted(
            {*new, *doubted[:1], *(i for i, request in enumerate(requests) if request in self._raised)}
        )

    def add(self, request: Request, leaves: Sequence[np.ndarray], error: str | None = None) -> None:
        """It is on the disk when this returns. A call that is there already must agree."""
        (inputs, repeat), outputs = request, [leaf.tolist() for leaf in leaves]
        if request in self._unchecked and _is_finite(outputs):
            self._check(request, leaves[0])
            return
        if self.path is not None:
            entry = {"kind": KIND, "format": FORMAT, "version": self.version, "code": self._code}
            entry |= {"shapes": self._shapes, **inputs._asdict(), "repeat": repeat}
            entry |= {"fun": outputs[0], "aux": outputs[1:], "error": error}
            line = json.dumps(entry | {"checksum": _checksum(entry)}, default=repr)
            _append(self.path, line.encode() + b"\n")
        self.outputs[request] = outputs
        self._raised.discard(request)

    def _check(self, request: Request, value: np.ndarray) -> None:
        """Only the first output counts, since the others may hold such things as the time taken."""
        was = np.array(self.outputs[request][0]).astype(value.dtype)
        if not np.allclose(value, was, rtol=ROUNDINGS * np.finfo(np.result_type(value, 1.0)).eps, atol=0):
            raise self._refusal(f"holds {was} for a call that now gives {value}, so the function has changed")
        self._checked_args.add(request[0].args)

    def _forget(self) -> None:
        self.outputs: dict[Request, list[Any]] = {}
        self._raised: set[Request] = set()
        self._of_format_1: set[Request] = set()
        self._unchecked: set[Request] = set()
        """The calls that no `version` vouches for."""
        self._checked_args: set[str | None] = set()
        self._shapes, self._is_noisy = "", self._is_said_noisy

    def _read(self) -> None:
        if self.path is None:
            return
        if self.path.is_dir():
            raise IsADirectoryError(f"log: {self.path} is a folder. Give the name of a file.")
        # A path that cannot be written should fail now, and not after the first call.
        with lock_beside(self.path), self.path.open("a+b") as file:
            file.seek(0)
            lines = file.read().splitlines(keepends=True)
        self._forget()
        self._code = code_record(self._fun) if self._fun and self.version is None else None
        codes = []
        for number, line in enumerate(lines, 1):
            if not line.strip() or _is_torn(line):
                continue
            try:
                if (code := self._load(json.loads(line), number)) and code not in codes:
                    codes.append(code)
            except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                if self.outputs or OPENING in line:
                    advice = "Mend or delete that line"
                    raise ValueError(f"log: line {number} of {self.path} is damaged. {advice}.") from None
                raise self._refusal("is not a log of calls in UTF-8") from None
        if codes and self._fun and (self.version is None or self._is_noisy):
            self._require_same_code(codes)

    def _load(self, entry: dict[str, Any], number: int) -> dict[str, Any] | None:
        """Keep the call of one line. Give the record of its code, if only that vouches for it."""
        if entry["kind"] != KIND:
            raise KeyError(KIND)
        if entry["format"] > FORMAT:
            raise ValueError(f"log: {self.path} has format {entry['format']}. Upgrade jaxopt-nsg to read it.")
        # A first label vouches for the calls before it, but without a function it could not be checked.
        if entry["version"] != self.version and (entry["version"] is not None or self._fun is None):
            raise self._refusal(f"has version={entry['version']!r}, not {self.version!r}")
        if entry["format"] > 1 and entry["checksum"] != _checksum(entry):
            raise ValueError(
                f"log: the numbers on line {number} of {self.path} were changed, as by a program that rounds "
                "them. Restore the file, or delete such lines."
            )
        inputs = Inputs(
            tuple(entry["x"]), entry["args"], entry["key"] and tuple(entry["key"]), entry.get("run")
        )
        request, outputs = (inputs, entry["repeat"]), [entry["fun"], *entry["aux"]]
        self._shapes = entry["shapes"]
        if request in self.outputs and _is_finite(self.outputs[request]):
            return None
        self.outputs[request] = outputs
        if entry["error"] is not None:
            self._raised.add(request)
            return None
        self._raised.discard(request)
        first = self.outputs.get((inputs, 0), outputs)
        self._is_noisy |= _is_finite(first) and _is_finite(outputs) and first[0] != outputs[0]
        if entry["format"] == 1:
            self._of_format_1.add(request)
        if entry["version"] is None and _is_finite(outputs):
            self._unchecked.add(request)
        return entry.get("code")

    def _require_same_code(self, stored: list[dict[str, Any]]) -> None:
        now = self._code or code_record(self._fun)
        if any(has_other_code(code, now) for code in stored):
            same = "" if self._is_noisy else ". If it computes the same, give jn.black_box a version="
            raise self._refusal(f"was written by a function with other code, or other values in it{same}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"log: {self.path} {reason}. For a new log, use another file.")


def _is_finite(outputs: list[Any]) -> bool:
    """Of a call's first output. JSON holds a complex number as text, and may hold NaN as null."""
    return bool(np.isfinite(np.array(outputs[0]).astype(complex)).all())


def _checksum(entry: dict[str, Any]) -> int:
    """Of the numbers, however they are spelt."""
    numbers = [np.array(part).astype(complex).ravel() for part in (entry["x"], entry["fun"], *entry["aux"])]
    return zlib.crc32((np.nan_to_num(np.concatenate(numbers)) + 0).astype("<c16").tobytes())


def _is_torn(line: bytes) -> bool:
    """Whether it is the beginning of a line of ours, whose writer was stopped."""
    return (
        OPENING.startswith(line[: len(OPENING)]) and not line.endswith((b"\n", b"\r")) and not _parses(line)
    )


def _parses(line: bytes) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True


def _append(path: Path, line: bytes) -> None:
    """Only the file itself says how it ends, since another writer or a full disk may have changed that."""
    with lock_beside(path), path.open("a+b", buffering=0) as file:
        if _is_torn(unended := _after_last_line(file)):
            file.truncate(file.tell() - len(unended))
        elif unended:
            line = b"\n" + line
        while line:
            line = line[file.write(line) :]
        os.fsync(file.fileno())


def _after_last_line(file: BinaryIO) -> bytes:
    file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
    if file.read() in (b"", b"\n", b"\r"):
        return b""
    file.seek(0)
    return file.read().splitlines()[-1]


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
