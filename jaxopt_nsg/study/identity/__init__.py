"""How a folder knows a problem or a solver again: a record in JSON, and a comparison with an earlier one.

The best evidence that applies is used. That is the traced program with its data, then a black box's
`version`, then values at a few points, and last the bytecode. A program is comparable only under the same
packages, and bytecode only under the same Python, so after an upgrade the next kind of evidence decides.
"""
