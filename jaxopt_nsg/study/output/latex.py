"""Text, numbers and tables as LaTeX source."""

import re
import unicodedata

from jaxopt_nsg.study.analysis.comparison import Entry, significant
from jaxopt_nsg.study.output.formulas import render

LINE_WIDTH = 75
"""About how many characters of a table fit across a page."""
_SYMBOLS = {"±": r"\pm", "−": "-", "≈": r"\approx", "≤": r"\leq", "≥": r"\geq", "∞": r"\infty"}
_GREEK = {
    letter: "\\" + case(unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA"))
    for letters, case in (("ΓΔΘΛΞΠΣΦΨΩ", str.title), ("αβγδεζηθικλμνξπρστυφχψω", str.lower))
    for letter in letters
}
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After the end of a row, LaTeX would read these as options of that command.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    # pdfLaTeX stops at these in text.
    | {character: f"${command}$" for character, command in (_SYMBOLS | _GREEK).items()}
)


def text(name: str) -> str:
    return render(" ".join(name.split()), lambda plain: plain.translate(_ESCAPES))


def number(digits: str) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", digits).replace("inf", r"\infty") + "$"


def entry(value: Entry, digits: int, stacked: bool) -> str:
    """If `stacked`, the spread stands on a line of its own."""

    def formula(statistics: str) -> str:
        # Braces narrow the space around ×, of which an entry may hold three.
        source = number(statistics).replace(r" \times ", r"{\times}").replace("±", r"\pm")
        source = source.replace(" [", r"\;[").replace(", ", r",\,")
        return rf"{{\boldmath{source}}}" if value.is_best else source

    whole = value.statistics(lambda x: significant(x, digits))
    first, _, second = whole.partition(" ") if stacked else (whole, "", "")
    source = formula(first) if value.counted else "--"
    if value.counted < value.runs:
        source += f" ({value.counted}/{value.runs})"
    if value.mark:
        source += f" $^{{{_SYMBOLS.get(value.mark, value.mark)}}}$"
    if not second:
        return source
    lines = rf"{source}\\[-2pt]{{\scriptsize{formula(second)}}}\\[3pt]"
    return r"\begin{tabular}[t]{@{}r@{}}" + lines + r"\end{tabular}"


def tabular(header: list[str], rows: list[list[str]], numeric: list[bool], booktabs: bool) -> str:
    top, middle, bottom = (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else (r"\hline",) * 3
    head, *body = (" & ".join(row) + r" \\" for row in [header, *rows])
    begin = r"\begin{tabular}{" + "".join("r" if right else "l" for right in numeric) + "}"
    return "\n".join([begin, top, head, middle, *body, bottom, "\\end{tabular}\n"])


def floating(source: str, caption: str, label: str | None, note: str) -> str:
    """A `tabular` in a `table`. One that is too wide is scaled down, if the document has loaded graphicx."""
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:.+/-]+", label, re.ASCII)):
        raise ValueError(f"label must be made of letters, digits and _:.+/-, got {label!r}.")
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{text(str(caption))}}}"]
    lines += [rf"\label{{{label}}}"] if label else []
    lines += [
        r"\smallskip",
        r"\sbox0{\small%",
        source.rstrip() + "}%",
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi\usebox0",
    ]
    lines += [rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {text(note)}}}"] if note else []
    return "\n".join([*lines, "\\end{table}\n"])
