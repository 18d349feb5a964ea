"""The versions of the software that makes the runs."""

import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path

import jax

from jaxopt_nsg.base.version import __version__


def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    others = {package: version(package) for package in ("jax", "jaxlib", "optax", "numpy", "scipy")}
    return {"python": platform.python_version(), "jaxopt-nsg": __version__} | others


@functools.cache
def environment() -> str:
    """A digest of all that decides what a given function traces to.

    It holds the library's own source, which changes between releases in an install from git.
    """
    digest = hashlib.sha256(f"{versions()}{jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:32]
