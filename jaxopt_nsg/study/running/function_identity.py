"""How a folder knows a function again: a record in JSON, and a comparison with an earlier one.

The best evidence that applies is used. That is the traced program with its data, then a black box's
`version`, then values at a few points, and last the bytecode. A program is comparable only under the same
packages, and bytecode only under the same Python, so after an upgrade the next kind of evidence decides.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_nsg.backend.tracing import Traced, trace
from jaxopt_nsg.inputs.black_box import boxes_in
from jaxopt_nsg.study.storage.fingerprint import Reader, fingerprint
from jaxopt_nsg.study.storage.program import program_digest
from jaxopt_nsg.study.storage.versions import environment

Record = dict[str, Any]


class Finding(NamedTuple):
    """A change that was found or, unless `is_change`, the reason why one cannot be ruled out."""

    reason: str
    is_change: bool = True


OTHER_PROGRAM = Finding("computes something else, or holds other data")


class FunctionIdentity:
    """A problem's objective or its constraints, as `function(x, args)`. `source` is the Python behind it."""

    def __init__(self, function: Callable[..., Any], args: Any, source: Any, points: np.ndarray) -> None:
        self._jitted, self._args, self._source, self._points = jax.jit(function), args, source, points
        self._program, self._boxes, self.calls_host = None, [], False
        try:
            traced = trace(function, points[0], args)
        except Exception:  # The runs will meet the same error, and report it.
            pass
        else:
            self._program = _program_with_gradient(traced, points[0], args)
            self._boxes, self.calls_host = boxes_in(traced), traced.calls_host
        self._has_versions = bool(self._boxes) and all(b.version is not None for b in self._boxes)
        # A log would only replay what it holds.
        is_dear_or_noisy = any(b.noisy or (b.log, b.version) != (None, None) for b in self._boxes)
        self._may_evaluate = self._program is not None and not is_dear_or_noisy

    def record(self, earlier: Record | None = None) -> Record:
        """`earlier` is a record that it is known to match, whose values are then not paid for again."""
        values = earlier["values"] if earlier else self._repeatable_values()
        needs_code = self.calls_host and values is None and not self._has_versions
        return {
            "program": self._program,
            "environment": environment(),
            "boxes": self._labels(),
            "values": values,
            "code": code_record(self._source) if needs_code else None,
        }

    def compare(self, earlier: Record) -> Finding | None:
        if earlier["boxes"] != (labels := self._labels()):
            was, now = (" and ".join(each) or "no black box" for each in (earlier["boxes"], labels))
            return Finding(f"had {was} and now has {now}")
        is_same_program = earlier["program"] == self._program
        if not is_same_program and earlier["environment"] == environment():
            return OTHER_PROGRAM
        if self._has_versions or (is_same_program and not self.calls_host):
            return None
        if earlier["values"] is not None and self._may_evaluate:
            return self._disagreement(np.array(earlier["values"], float), self._values)
        if earlier["code"] is not None and has_other_code(earlier["code"], code_record(self._source)):
            return Finding("has other code, or other values in it")
        advice = ". Give jn.black_box a version=" if self.calls_host else ""
        return Finding(f"cannot be checked by evaluating it again{advice}", is_change=False)

    def compare_at(self, known: list[tuple[np.ndarray, float]]) -> Finding | None:
        """Evaluate it again at points whose values the stored runs hold."""
        for x, was in known if self._may_evaluate else ():
            now = self._at(x)
            finding = np.isfinite(now).all() and self._disagreement(np.array([was]), now)
            # Unless a second call agrees with the first, the difference is noise.
            if finding and not self._disagreement(now, self._at(x)):
                return finding
        return None

    def _labels(self) -> list[str]:
        return sorted({f"a black box with version={b.version!r}, noisy={b.noisy}" for b in self._boxes})

    def _at(self, x: np.ndarray) -> np.ndarray:
        try:
            return np.array(self._jitted(x, self._args), float, ndmin=1)
        except Exception:  # A simulator may fail at a point that no run visits.
            return np.full(jax.eval_shape(self._jitted, x, self._args).size, np.nan)

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return np.array([self._at(x) for x in self._points])

    def _repeatable_values(self) -> list[list[float | None]] | None:
        if not (self._may_evaluate and np.isfinite(self._values).any()):
            return None
        if self.calls_host and self._disagreement(self._values, np.array(list(map(self._at, self._points)))):
            return None
        return [[value if np.isfinite(value) else None for value in row] for row in self._values.tolist()]

    def _disagreement(self, was: np.ndarray, now: np.ndarray) -> Finding | None:
        """Values that are not finite are passed over, since a simulator may fail now and then."""
        if not (both := np.isfinite(was) & np.isfinite(now)).any():
            return Finding("fails at the points where it had values")
        # A value near zero carries the rounding of the function's usual size.
        sizes = np.abs(self._values[np.isfinite(self._values)])
        usual = np.median(sizes) if sizes.size else 0.0
        was, now = was[both], now[both]
        differs = np.abs(was - now) > np.finfo(self._points.dtype).eps ** (2 / 3) * (np.abs(was) + usual)
        if differs.any():
            return Finding(f"gives {now[differs][0]:.12g} at a point where it gave {was[differs][0]:.12g}")
        return None


def _program_with_gradient(traced: Traced, x: np.ndarray, args: Any) -> str:
    """A derivative rule of the user's own shows only in the program of the gradient."""
    digest = program_digest(traced.jaxpr, traced.constants)
    if not any(equation.primitive.name.startswith("custom_") for equation in traced.equations()):
        return digest
    try:
        gradient = trace(jax.grad(lambda x, args: traced(x, args).sum()), x, args)
    except Exception:  # It has no gradient.
        return digest
    return fingerprint([digest, program_digest(gradient.jaxpr, gradient.constants)])


def code_record(value: Any) -> Record:
    reader = Reader()
    return {"digest": reader.digest(value), "versions": reader.versions}


def has_other_code(earlier: Record, now: Record) -> bool:
    """Whether the digests differ for another reason than an upgrade."""
    is_comparable = all(now["versions"].get(name, was) == was for name, was in earlier["versions"].items())
    return is_comparable and earlier["digest"] != now["digest"]
