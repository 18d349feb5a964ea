"""Writing a file so that it is either whole or absent, and keeping other writers out."""

import os
import shutil
import uuid
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
UNFINISHED = ".unfinished"


def write_atomically(path: PathLike, content: bytes) -> Path:
    """Write `content` beside `path`, creating the folder, and then move it into place.

    A file that is there keeps its mode, and a symbolic link keeps pointing to it.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        with draft.open("wb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return path


def lock_beside(path: Path) -> Any:
    """A lock on `path` for a `with` block. It ends with its process, even if that is killed."""
    from filelock import FileLock

    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_name(f".{path.name}.lock"))
