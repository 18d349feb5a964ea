"""Solvers whose every iterate keeps linear constraints."""

__all__: list[str] = []
