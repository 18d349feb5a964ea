"""The formulas of the test functions, each defined once."""
