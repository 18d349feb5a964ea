"""The public call that made a solver or a part, which is how it prints and how a study knows it."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, dataclass_transform

import numpy as np

from jaxopt_nsg.base.pytree import T, pytree, static, user_function

P = ParamSpec("P")


@dataclass(frozen=True)
class Recipe:
    name: str
    """As it is spelt after `jn.`."""
    settings: dict[str, Any]
    """The arguments that differ from their defaults."""

    def __str__(self) -> str:
        return f"jn.{self.name}({', '.join(f'{name}={value!r}' for name, value in self.settings.items())})"


def recipe_of(value: Any) -> Recipe | None:
    """None for a part that was changed after it was made: the recipe is no field, so a copy drops it."""
    return getattr(value, "__dict__", {}).get("_recipe")


def maker(namespace: str = "") -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a public function of `jn.<namespace>`, so that the part it returns remembers the call."""

    def decorate(make: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(make)

        @functools.wraps(make)
        def remembering(*args: P.args, **kwargs: P.kwargs) -> T:
            made, given = make(*args, **kwargs), signature.bind(*args, **kwargs).arguments
            settings = {n: v for n, v in given.items() if not _is_default(v, signature.parameters[n].default)}
            object.__setattr__(made, "_recipe", Recipe(f"{namespace}.{make.__name__}".lstrip("."), settings))
            return made

        return remembering

    return decorate


@dataclass_transform(frozen_default=True, field_specifiers=(static, user_function))
def part(cls: type[T]) -> type[T]:
    """`pytree`, for a class that a `maker` returns. It prints as its recipe."""
    by_fields = pytree(cls).__repr__
    cls.__repr__ = lambda self: str(recipe_of(self) or by_fields(self))  # type: ignore[method-assign,assignment,misc,call-arg]
    return cls


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, int | float | str | np.generic) and bool(value == default))
