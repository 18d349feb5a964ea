"""Tracing every function of a call, so that a compiled solve is found by what they compute."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_nsg.backend.staging import Staged, stage
from jaxopt_nsg.inputs.black_box import BlackBox
from jaxopt_nsg.inputs.function import example_key, split_aux, suggesting_black_box
from jaxopt_nsg.inputs.terms import Placed
from jaxopt_nsg.inputs.variables import Layout


@dataclasses.dataclass(frozen=True)
class Slot:
    """A static field cannot hold data, so it holds the place of its function in a list."""

    index: int


class Staging:
    """Each field that is declared a `user_function` gets a `Slot`, and its function joins `functions`."""

    def __init__(
        self, layout: Layout, args: tuple[Any, ...], has_key: bool, boxes: list[BlackBox] | None
    ) -> None:
        self.functions: list[Staged] = []
        self._layout, self._args, self._boxes = layout, args, boxes
        self._examples: dict[str, Any] = {
            "vector": jax.ShapeDtypeStruct((layout.size,), layout.dtype),
            "step": jax.ShapeDtypeStruct((), layout.dtype),
            "aux": None,
            **({"key": example_key()} if has_key else {}),
        }

    def objective(self, name: str, fun: Callable[..., Any], has_aux: bool) -> Staged:
        """It comes first, since a constraint may read its `aux`."""
        if has_aux and isinstance(fun, BlackBox) and fun.outputs is None:
            raise TypeError(
                "With has_aux=True, a black box needs an example of its output, as in "
                "jn.black_box(fun, returns=(0.0, np.zeros(3)))."
            )
        staged = self._stage(name, fun, ("x", "key", "args"), self._layout)
        self._examples["aux"] = split_aux(staged.returns)[1] if has_aux else None
        return staged

    def solver(self, solver: Any) -> Any:
        return self._with_slots("", solver, self._layout)

    def constraints(self, parts: tuple[Any, ...]) -> tuple[Any, ...]:
        slotted = (self._with_slots(f"constraints[{i}].", part, self._layout) for i, part in enumerate(parts))
        return self._with_handles(tuple(slotted))

    def regularizers(self, placed: list[Placed]) -> list[Placed]:
        return [(self._with_slots("regularizer: ", entry, block.layout), block) for entry, block in placed]

    def _with_slots(self, prefix: str, tree: Any, layout: Layout) -> Any:
        def slot(field: Any, value: Any) -> Any:
            takes = field.metadata["takes"]
            # Reading an aux that is not there is refused later, with advice.
            if not callable(value) or ("aux" in takes and self._examples["aux"] is None):
                return value
            self.functions.append(self._stage(prefix + field.name, value, takes, layout))
            return Slot(len(self.functions) - 1)

        return _map_fields(slot, tree)

    def _stage(self, name: str, function: Any, takes: tuple[str, ...], layout: Layout) -> Staged:
        known = {"x": layout.example, **self._examples}
        examples = [known[kind] for kind in takes if kind in known]
        with suggesting_black_box(name):
            return stage(self._with_handles(function), *examples, args=self._args if "args" in takes else ())

    def _with_handles(self, tree: Any) -> Any:
        """With a `Handle` for each black box among its leaves. They work for as long as `boxes` is held."""
        found = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, BlackBox)]
        if self._boxes is None or not found:
            return tree
        self._boxes.extend(found)
        return jax.tree.map(lambda leaf: leaf.behind_handle() if isinstance(leaf, BlackBox) else leaf, tree)


def fill_slots(tree: Any, functions: tuple[Staged, ...]) -> Any:
    # Unlike a `Staged`, its method can be hashed, as a static field must be.
    fill = lambda _, value: functions[value.index].__call__ if isinstance(value, Slot) else value
    return _map_fields(fill, tree)


def _map_fields(change: Callable[[Any, Any], Any], tree: Any) -> Any:
    def visit(node: Any) -> Any:
        if not _has_functions(node):
            return node
        changed = {}
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            is_function = "takes" in field.metadata
            changed[field.name] = change(field, value) if is_function else _map_fields(change, value)
        return dataclasses.replace(node, **changed)

    return jax.tree.map(visit, tree, is_leaf=_has_functions)


def _has_functions(node: Any) -> bool:
    return any("takes" in field.metadata for field in getattr(node, "__dataclass_fields__", {}).values())
