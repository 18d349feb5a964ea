"""Saving and loading results.

A file is a NumPy `.npz` archive. Its entry `manifest` is JSON in UTF-8 bytes:
`{"kind": "jaxopt-nsg result", "format": 3, "fields": {name: node}}`. A node is null, `{"array": entry,
"dtype": name}`, `{"list": [node]}`, `{"tuple": [node]}` or `{"dict": [[key, node]]}`. The field `state` is a
dict of arrays by name, and `history` a dict of `columns` and `length`. Formats differ only in the
names of the state's arrays; `runtime/migration.py` continues older ones.
"""

import dataclasses
import io
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_nsg.backend.host_callback import without_keys
from jaxopt_nsg.base import checks
from jaxopt_nsg.base.files import PathLike, write_atomically
from jaxopt_nsg.runtime.history import Trace
from jaxopt_nsg.runtime.result import Result
from jaxopt_nsg.runtime.resume import FORMAT, StoredState, named_arrays
from jaxopt_nsg.runtime.run import State

KIND = "jaxopt-nsg result"
ZIP_SIGNATURE = b"PK"


def save(path: PathLike, result: Any) -> None:
    """Write a result to a file, which is replaced whole or not at all.

    Args:
        path: the file. It is a NumPy `.npz` archive with no pickle.
        result: a `Result`, a batch of them, or just a `result.state`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jn.save(f"{folder}/run.npz", jn.minimize(jnp.cosh, 2.0, jn.nsg()))
        ...     print(jn.load(f"{folder}/run.npz").fun.round(3))
        1.0
    """
    if isinstance(result, State | StoredState):
        fields: dict[str, Any] = {"state": result}
    elif isinstance(result, Result):
        fields = dict(vars(result))
    else:
        raise TypeError(
            f"result must be a Result or its .state, got {result!r:.80}. Call save(path, result)."
        )
    if checks.is_traced(result):
        raise TypeError("result has no values under jit or vmap. Save it outside, or from a callback.")
    # An old state that is saved again stays old.
    version = fields["state"].format if isinstance(fields["state"], StoredState) else FORMAT
    if fields["state"] is not None:
        fields["state"] = named_arrays(fields["state"])
    arrays: dict[str, Any] = {}
    nodes = {name: _encode(field, arrays) for name, field in fields.items()}
    manifest = json.dumps({"kind": KIND, "format": version, "fields": nodes}).encode()
    content = io.BytesIO()
    np.savez(content, manifest=np.frombuffer(manifest, np.uint8), **arrays)
    write_atomically(path, content.getvalue())


def load(path: PathLike) -> Any:
    """Read what `save` wrote.

    No code is stored, so a class of your own in `x` or `aux` comes back as a dict of its fields.

    Args:
        path: the file.

    Returns:
        The `Result` or the state, in NumPy arrays. Pass the state to `minimize` as `state=` to continue.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jn.save(f"{folder}/run.npz", jn.minimize(jnp.cosh, 2.0, jn.nsg(), max_steps=1))
        ...     state = jn.load(f"{folder}/run.npz").state
        >>> print(jn.minimize(jnp.cosh, 2.0, jn.nsg(), state=state).fun.round(3))
        1.0
    """
    path = Path(path).expanduser()
    with path.open("rb") as file:
        if not ZIP_SIGNATURE.startswith(file.read(len(ZIP_SIGNATURE))):
            raise ValueError(f"{path} was not written by jn.save.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                manifest: Any = json.loads(archive["manifest"].tobytes()) if "manifest" in archive else None
                is_ours = isinstance(manifest, dict) and manifest.get("kind") == KIND
                if is_ours and manifest["format"] <= FORMAT:
                    fields = {name: _decode(node, archive) for name, node in manifest["fields"].items()}
                    return _rebuild(fields, manifest["format"])
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as an error of zipfile, zlib, NumPy or their callees.
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
    if not is_ours:
        raise ValueError(f"{path} was not written by jn.save.")
    raise ValueError(
        f"{path} has format {manifest['format']}, and this release reads up to {FORMAT}. Upgrade jaxopt-nsg."
    )


def _rebuild(fields: dict[str, Any], version: int) -> Any:
    state = None if fields["state"] is None else StoredState(fields["state"], version)
    if len(fields) == 1:
        return state
    fields |= {"state": state, "history": fields["history"] and Trace(**fields["history"])}
    return Result(**{field.name: fields.get(field.name) for field in dataclasses.fields(Result)})  # type: ignore[arg-type]


def _encode(tree: Any, arrays: dict[str, Any]) -> Any:
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_encode(item, arrays) for item in tree]}
    if jax.tree_util.all_leaves([tree]):
        entry, array = f"a{len(arrays)}", np.asarray(without_keys(tree) if hasattr(tree, "dtype") else tree)
        if array.dtype.hasobject:
            raise TypeError(f"result holds {tree!r:.80}, which is not an array of numbers.")
        arrays[entry] = array
        return {"array": entry, "dtype": array.dtype.name}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {"dict": [[_key(path[0]), _encode(child, arrays)] for path, child in children]}


def _key(entry: Any) -> Any:
    key = next(getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))
    return key if type(key) in (str, int, float, bool) else str(key)


def _decode(node: Any, archive: Any) -> Any:
    if node is None:
        return None
    if "array" in node:
        array = archive[node["array"]]
        # NumPy writes the dtypes that it lacks, such as bfloat16, as raw bytes.
        return array.view(jnp.dtype(node["dtype"])) if array.dtype.kind == "V" else array
    if "dict" in node:
        return {key: _decode(child, archive) for key, child in node["dict"]}
    if "list" in node:
        return [_decode(child, archive) for child in node["list"]]
    return tuple(_decode(child, archive) for child in node["tuple"])
