"""Mathematics in a name. All other text, dollar signs included, stays text in every output."""

import itertools
import re
from collections.abc import Callable

# A subclass of `str` would not survive pandas or a folder, so a formula is set off by an invisible character.
_MARK = "\N{INVISIBLE SEPARATOR}"
_FORMULA = re.compile(rf"{_MARK}\$([^${_MARK}]+)\${_MARK}")


def math(source: str) -> str:
    r"""Mark LaTeX mathematics, for use in the name of a solver, a problem or a column, or in a caption.

    LaTeX tables, Markdown tables and plots typeset it. CSV files and HTML reports show its source.

    Args:
        source: the formula, without dollar signs. In a plot it is limited to Matplotlib's mathtext.

    Returns:
        A string, which can be joined to plain text.

    Example:
        >>> import pandas as pd
        >>> name = "50% of " + jn.study.math(r"\alpha_k")
        >>> print(jn.study.to_latex(pd.DataFrame({name: [1]})).splitlines()[2])
        50\% of $\alpha_k$ \\
    """
    if not isinstance(source, str):
        raise TypeError(f"source must be a string of LaTeX, got {source!r}.")
    bare = re.sub(r"\\.", "", source)
    depths = [0, *itertools.accumulate((character == "{") - (character == "}") for character in bare)]
    if not source.strip() or re.search(f"[${_MARK}]", source) or "%" in bare or min(depths) or depths[-1]:
        raise ValueError(
            f"source must be one formula, with paired braces and no $ or bare %, got {source!r}."
        )
    return f"{_MARK}${source}${_MARK}"


def render(name: str, text: Callable[[str], str], formula: Callable[[str], str] = "${}$".format) -> str:
    """`name`, with `text` applied to its plain parts and `formula` to the sources of the others."""
    return "".join((formula if i % 2 else text)(part) for i, part in enumerate(_FORMULA.split(name)))
