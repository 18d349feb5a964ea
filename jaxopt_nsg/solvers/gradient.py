"""Steepest descent and conjugate gradients."""

__all__: list[str] = []
