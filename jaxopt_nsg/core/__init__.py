"""The frame that every solver stands in: the counted objective, the driver and the result."""
