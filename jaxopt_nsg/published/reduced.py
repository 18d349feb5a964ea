"""RGB and SPRGB as printed."""

__all__: list[str] = []
