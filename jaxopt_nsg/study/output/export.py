"""Any DataFrame as CSV, Markdown, LaTeX or HTML, in which text stays text."""

import html
import re
import unicodedata
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxopt_nsg.base import checks
from jaxopt_nsg.base.files import PathLike, write_atomically
from jaxopt_nsg.study.analysis.comparison import Entry
from jaxopt_nsg.study.output.formulas import render

Frame: TypeAlias = pd.DataFrame | pd.Series

_SHOWN_ENTRIES = 12
_LINE_WIDTH = 75
"""About how many characters of a table fit across a page."""
_MATH_COMMANDS = """
    ±pm ∓mp ≈approx ≤leq ≥geq ≠neq ≪ll ≫gg ≡equiv ∼sim ≃simeq ∝propto ∞infty ∇nabla ∂partial √surd ∑sum ∏prod
    ∫int ∈in ∉notin ⊂subset ⊆subseteq ∪cup ∩cap ∅emptyset ∀forall ∃exists ⋅cdot ∘circ ∗ast ⊗otimes ⊕oplus
    ⊥perp ⊤top ‖Vert ⟨langle ⟩rangle ⇒Rightarrow ⇔Leftrightarrow ↔leftrightarrow ↦mapsto ℓell ℏhbar
    ∆Delta ϵepsilon ϕphi ϑvartheta ϱvarrho
"""
_LATEX_SYMBOLS = (
    {entry[0]: "\\" + entry[1:] for entry in _MATH_COMMANDS.split()}
    | {raised: f"^{{{unicodedata.normalize('NFKC', raised).replace('−', '-')}}}" for raised in "⁰⁴⁵⁶⁷⁸⁹⁺⁻ⁱⁿᵀ"}
    | {lowered: f"_{{{unicodedata.normalize('NFKC', lowered)}}}" for lowered in "₀₁₂₃₄₅₆₇₈₉ᵢⱼₖₙ"}
    | {"−": "-"}
)
_GREEK = {
    letter: "\\" + case(unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA"))
    for letters, case in (("ΓΔΘΛΞΠΣΦΨΩ", str.title), ("αβγδεζηθικλμνξπρστυφχψω", str.lower))
    for letter in letters
}
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After the end of a row, LaTeX would read these as options of that command.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    # pdfLaTeX stops at these in text.
    | {character: f"${command}$" for character, command in (_LATEX_SYMBOLS | _GREEK).items()}
)


def to_csv(frame: Frame, path: PathLike | None = None) -> str:
    """Write a table as CSV at full precision. Arrays become bracketed lists.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        frame: any DataFrame or Series.
        path: a file to write as well.

    Returns:
        The text of the file.

    Example:
        >>> import pandas as pd
        >>> jn.study.to_csv(pd.DataFrame({"name": ["=A1"], "value": [0.25]})).splitlines()
        ['name,value', "'=A1,0.25"]
    """

    def cell(value: Any) -> str:
        if isinstance(value, str | Entry):
            text = render(value, str) if isinstance(value, str) else value.text()
            return "'" + text if re.match(r"[\t\r]|\s*[=+\-@]", text) else text
        return str(value.tolist() if isinstance(value, np.ndarray) else value)

    cells = _flatten(frame).astype(object).map(cell, na_action="ignore").rename(columns=cell)
    return _deliver(cells.to_csv(index=False, lineterminator="\r\n"), path)


def to_markdown(frame: Frame, path: PathLike | None = None, *, digits: int = 6) -> str:
    """Write a table as Markdown. Names stay plain text, except for what `math` has marked.

    Args:
        frame: any DataFrame or Series.
        path: a file to write as well.
        digits: the significant digits of each number.

    Returns:
        The Markdown source.

    Example:
        >>> import pandas as pd
        >>> print(jn.study.to_markdown(pd.DataFrame({"name": ["A"], "value": [2 / 3]}), digits=3), end="")
        | name | value |
        | ---- | ----: |
        | A    | 0.667 |
    """

    def escape(text: str) -> str:
        # An underscore inside a word is never emphasis, and reads better bare.
        return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)

    # A bar would end the cell, even inside a formula.
    formula = lambda source: "$" + source.replace(r"\|", r"\Vert ").replace("|", r"\vert ") + "$"
    text = lambda name: render(name, escape, formula)
    header, rows, numeric = _cells(frame, digits, text, lambda entry: entry.text(digits, "**{}**"))
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * (width - 1) + (":" if right else "-") for width, right in zip(widths, numeric, strict=True)]
    line = "".join(f"| {{:{'>' if right else '<'}{w}}} " for w, right in zip(widths, numeric, strict=True))
    table = "".join(line.format(*row) + "|\n" for row in [header, rule, *rows])
    return _deliver(table + (f"\n{text(note)}\n" if (note := _note(frame)) else ""), path)


def to_latex(
    frame: Frame,
    path: PathLike | None = None,
    *,
    digits: int = 6,
    caption: str | None = None,
    label: str | None = None,
    booktabs: bool | None = None,
) -> str:
    r"""Write a table as LaTeX. Names and the caption stay plain text, except for what `math` has marked.

    Args:
        frame: any DataFrame or Series, such as one from `comparison`, `summary` or `wilcoxon`.
        path: a file to write as well.
        digits: the significant digits of each number.
        caption: makes it a floating `table`. Under one from `comparison`, a note explains the entries.
        label: the key for `\ref`. It needs a caption.
        booktabs: whether to use the rules of the package booktabs, which the document must then load. By
            default a table with a caption uses them, and a bare `tabular` needs no package.

    Returns:
        The LaTeX source.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"solver": ["A & B"], "error": [1.5e-7]})
        >>> print(jn.study.to_latex(frame, booktabs=True), end="")
        \begin{tabular}{lr}
        \toprule
        solver & error \\
        \midrule
        A \& B & $1.5 \times 10^{-7}$ \\
        \bottomrule
        \end{tabular}
    """
    if label is not None and caption is None:
        raise ValueError("label refers to the number in a caption, so give a caption too.")
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:.+/-]+", label, re.ASCII)):
        raise ValueError(f"label must be made of letters, digits and _:.+/-, got {label!r}.")
    booktabs = caption is not None if booktabs is None else checks.flag("booktabs", booktabs)
    header, rows, _ = _cells(frame, digits, str, lambda entry: entry.text(digits))
    is_wide = sum(max(map(len, column)) + 2 for column in zip(header, *rows, strict=True)) > _LINE_WIDTH
    entry = lambda value: _latex_entry(value, digits, stacked=is_wide)
    header, rows, numeric = _cells(frame, digits, _latex_text, entry, _latex_number)

    top, middle, bottom = (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else (r"\hline",) * 3
    head, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    begin = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
    tabular = "\n".join([begin, top, head, middle, *body, bottom, r"\end{tabular}"])
    if caption is None:
        return _deliver(tabular + "\n", path)

    lines = [r"\begin{table}", r"\centering", rf"\caption{{{_latex_text(str(caption))}}}"]
    lines += [rf"\label{{{label}}}"] if label else []
    lines += [
        r"\smallskip",
        r"\sbox0{\small%",
        tabular + "}%",
        # A table that is too wide is scaled down, if the document has loaded graphicx.
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0",
    ]
    if note := _note(frame):
        lines += [rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {_latex_text(note)}}}"]
    return _deliver("\n".join([*lines, "\\end{table}\n"]), path)


def _latex_text(name: str) -> str:
    return render(" ".join(name.split()), lambda plain: plain.translate(_LATEX_ESCAPES))


def _latex_number(digits: str) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", digits).replace("inf", r"\infty") + "$"


def _latex_entry(value: Entry, digits: int, stacked: bool) -> str:
    """If `stacked`, the spread stands on a line of its own."""

    def formula(statistics: str) -> str:
        # Braces narrow the space around ×, of which an entry may hold three.
        source = _latex_number(statistics).replace(r" \times ", r"{\times}").replace("±", r"\pm")
        source = source.replace(" [", r"\;[").replace(", ", r",\,")
        return rf"{{\boldmath{source}}}" if value.is_best else source

    whole = value.statistics(digits)
    first, _, second = whole.partition(" ") if stacked else (whole, "", "")
    source = formula(first) if value.counted else "--"
    if value.counted < value.runs:
        source += f" ({value.counted}/{value.runs})"
    if value.mark:
        source += f" $^{{{_LATEX_SYMBOLS.get(value.mark, value.mark)}}}$"
    if not second:
        return source
    lines = rf"{source}\\[-2pt]{{\scriptsize{formula(second)}}}\\[3pt]"
    return r"\begin{tabular}[t]{@{}r@{}}" + lines + r"\end{tabular}"


def html_text(text: str) -> str:
    """A page loads no script, so it shows a formula as its source."""
    return html.escape(render(text, str))


def to_html(frame: Frame, digits: int) -> str:
    """An HTML `table` whose columns of numbers have the class `number`."""
    header, rows, numeric = _cells(frame, digits, html_text, lambda e: e.text(digits, "<strong>{}</strong>"))
    classes = [' class="number"' if right else "" for right in numeric]

    def line(tag: str, row: list[str]) -> str:
        cells = "".join(f"<{tag}{c}>{text}</{tag}>" for c, text in zip(classes, row, strict=True))
        return f"<tr>{cells}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    table = f"<table>\n<thead>{line('th', header)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    return table + (f"\n<p>{html_text(note)}</p>" if (note := _note(frame)) else "")


def _flatten(frame: Frame) -> pd.DataFrame:
    """One row of text headings, with the index as columns unless it merely numbers the rows."""
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise TypeError(f"frame must be a pandas DataFrame or Series, not a {type(frame).__name__}.")
    flat = pd.DataFrame(frame)
    headings = [" ".join(map(str, c)).strip() if isinstance(c, tuple) else str(c) for c in flat.columns]
    has_own_keys = flat.index.equals(pd.RangeIndex(len(flat))) or {"problem", "solver", "seed"} <= {*headings}
    numbered = flat.index.name is None and pd.api.types.is_integer_dtype(flat.index) and has_own_keys
    return flat.set_axis(headings, axis=1).reset_index(drop=numbered, allow_duplicates=True)


def _cells(
    frame: Frame,
    digits: int,
    escape: Callable[[str], str],
    entry: Callable[[Entry], str],
    number: Callable[[str], str] = str,
) -> tuple[list[str], list[list[str]], list[bool]]:
    """The headings and rows as text for people to read, and which columns hold numbers."""
    digits = checks.size("digits", digits, 0, 100)

    def cell(value: Any) -> str:
        if isinstance(value, Entry):
            return entry(value)
        if isinstance(value, np.ndarray):
            if value.size > _SHOWN_ENTRIES:
                return f"({value.size} values)"
            return "(" + ", ".join(map(cell, value.ravel())) + ")"
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, int | np.integer):
            return number(str(value))
        if isinstance(value, float | np.floating):
            return number(f"{value:.{digits}g}")
        return escape(" ".join(str(value).split()))

    flat = _flatten(frame)
    rows = [[cell(value) for value in row] for row in flat.itertuples(index=False)]
    numeric = [c.dtype.kind in "iuf" or any(isinstance(v, Entry) for v in c) for _, c in flat.items()]
    return [cell(name) for name in flat.columns], rows, numeric


def _note(frame: Frame) -> str:
    """What the entries of a `comparison` mean."""
    entries = pd.DataFrame(frame).to_numpy(object).flat
    return " ".join(dict.fromkeys(value.note for value in entries if isinstance(value, Entry)))


def _deliver(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_atomically(path, text.encode())
    return text
