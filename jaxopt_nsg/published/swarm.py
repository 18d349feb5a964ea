"""PSO-NSG as printed."""

__all__: list[str] = []
