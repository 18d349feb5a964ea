"""The NSGSP paper's tables, as published, as printed and as recommended, and a comparison of oracles."""
