"""A summary is data; this module prints it as text, HTML or LaTeX."""

import dataclasses
import html
import itertools
import re
import textwrap
import unicodedata
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from .._runtime.stored import stored
from .digits import plain, row_digits

WIDTH = 78
MOST_ROWS = 30
LONGEST_FORMULA = 400
SHORTEST_NAME = 14
NUMBER = re.compile(r"-?\d[\d,.e+-]*")
SMALLEST_P = 0.001
CRITERIA = ("AIC", "AICc", "BIC")
HEADINGS = {"pvalue": "p-value"}
LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
    }
)

Fact = tuple[str, object]
Cells = list[list[str]]


@stored("Summary")
@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A result's report. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    title, formula : str
    facts : tuple of (name, value)
        The data, the fit statistics and how the fit was tuned.
    tables : dict of DataFrame
        In full, by title. A long one prints its kept terms and counts the rest.
    notes : tuple of str
    unprinted : tuple of str
        The facts and tables that are not printed, since the rest say the same.
    """

    title: str
    formula: str
    facts: tuple[Fact, ...]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]
    unprinted: tuple[str, ...] = ()

    def as_text(self) -> str:
        """The report in at most 80 columns."""
        lines = [self.title.center(WIDTH).rstrip(), "=" * WIDTH]
        lines += _wrap(self._formula(), "Formula: ")
        lines += _text_facts(self._facts())
        for title, table in self._printed():
            cells, rest = _cells(title, table)
            header, *body = _text_table(cells)
            lines += ["=" * WIDTH, header, "-" * WIDTH, *body, *_wrap(rest, "")]
        lines.append("=" * WIDTH)
        for number, note in enumerate(self.notes, 1):
            lines += _wrap(note, f"[{number}] ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """The report as an HTML fragment."""

        def row(cells: list[str], tag: str, sides: str) -> str:
            aligned = zip(cells, itertools.cycle(sides))
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{"left" if side == "l" else "right"}">'
                    f"{_html(cell)}</{tag}>"
                    for cell, side in aligned
                )
            )

        parts = [
            f"<p><strong>{_html(self.title)}</strong><br>"
            f"<code>{_html(self._formula())}</code></p>",
            "<table>",
            *(row(cells, "td", "lr") for cells in self._paired_facts()),
            "</table>",
        ]
        for title, table in self._printed():
            (header, *body), rest = _cells(title, table)
            sides = "l" + "r" * len(header)
            parts += ["<table><thead>", row(header, "th", sides), "</thead><tbody>"]
            parts += [*(row(cells, "td", sides) for cells in body), "</tbody></table>"]
            parts += [f"<p>{rest}</p>"] if rest else []
        if self.notes:
            parts += ["<ol>", *(f"<li>{_html(n)}</li>" for n in self.notes), "</ol>"]
        # The two classes keep MathJax from reading a pair of dollar signs as maths.
        opening = '<div class="nonparsel tex2jax_ignore mathjax_ignore">'
        return "\n".join([opening, *parts, "</div>"])

    def as_latex(self) -> str:
        """The report as LaTeX, which needs the booktabs package."""

        def tabular(columns: str, *sections: Cells) -> str:
            blocks = [
                "".join(
                    " & ".join(c.translate(LATEX) for c in row) + " \\\\\n" for row in s
                )
                for s in sections
            ]
            body = "\\midrule\n".join(blocks)
            return (
                f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\\bottomrule\n"
                "\\end{tabular}"
            )

        parts = [
            f"\\textbf{{{self.title.translate(LATEX)}}}",
            f"\\texttt{{{self._formula().translate(LATEX)}}}",
            tabular("lrlr", self._paired_facts()),
        ]
        for title, table in self._printed():
            (header, *body), rest = _cells(title, table)
            parts += [tabular("l" + "r" * (len(header) - 1), [header], body), rest]
        centred = "\n\n\\medskip\n".join(filter(None, parts))
        notes = "".join(f"\n\n\\noindent {n.translate(LATEX)}" for n in self.notes)
        return f"\\begin{{center}}\n{centred}\n\\end{{center}}{notes}"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def _printed(self) -> list[tuple[str, pd.DataFrame]]:
        return [item for item in self.tables.items() if item[0] not in self.unprinted]

    def _formula(self) -> str:
        cut = len(self.formula) > LONGEST_FORMULA
        text = " ".join(self.formula[:LONGEST_FORMULA].split())
        if max(map(len, text.split()), default=0) > WIDTH // 2:  # Let it wrap.
            text = re.sub(r"(?<=[\w)])\+(?=[^\W\d])", " + ", text)
        return text + " ..." * cut

    def _facts(self) -> Cells:
        # Models are compared by differences in AIC, which three digits would hide.
        return [
            [f"{name}:", f"{value:,.1f}" if name in CRITERIA else _format(value)]
            for name, value in self.facts
            if name not in self.unprinted
        ]

    def _paired_facts(self) -> Cells:
        facts = self._facts()
        half = (len(facts) + 1) // 2
        pairs = itertools.zip_longest(facts[:half], facts[half:], fillvalue=["", ""])
        return [left + right for left, right in pairs]


def with_note(summary: Summary, note: str) -> Summary:
    return dataclasses.replace(summary, notes=(*summary.notes, note))


def _format(value: object) -> str:
    if value is None or value is pd.NA or (isinstance(value, Real) and value != value):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return plain(float(value))
    return " ".join(str(value).split())


def _format_pvalue(value: float) -> str:
    if value != value:
        return ""
    return f"<{SMALLEST_P}" if value < SMALLEST_P else f"{value:.3f}"


def _format_probability(value: float) -> str:
    if value != value:
        return ""
    return ">0.99" if value > 0.99 else "<0.01" if value < 0.01 else f"{value:.2f}"


def _html(text: str) -> str:
    return html.escape(text, quote=False)


def _cells(title: str, table: pd.DataFrame) -> tuple[Cells, str]:
    """The header and rows to print, and a sentence for the rows left out."""
    rest = []
    if len(table) > MOST_ROWS and "selected" in table:
        kept = table[table["selected"].to_numpy(dtype=bool)]
        if len(kept) < len(table):
            rest.append(f"{len(table) - len(kept):,} other terms were not selected.")
        table = kept
    if len(table) > MOST_ROWS:
        rest.insert(0, f"{len(table) - MOST_ROWS:,} more rows are not shown.")
        table = table.iloc[:MOST_ROWS]
    header = [title, *(HEADINGS.get(c, str(c).replace("_", " ")) for c in table)]
    body = []
    for label, *values in table.astype(object).itertuples(name=None):
        row = dict(zip(table.columns, values, strict=True))
        texts = {name: _format(value) for name, value in row.items()} | row_digits(row)
        if "pvalue" in row:
            texts["pvalue"] = _format_pvalue(row["pvalue"])
        if "probability" in row:
            texts["probability"] = _format_probability(row["probability"])
        body.append([_format(label), *texts.values()])
    return [header, *body], " ".join(rest)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _fit(text: str, width: int) -> str:
    """Cut the middle out of what is too wide, since names often differ at the end."""
    keep = min(len(text), width)
    short = text
    while _width(short) > width and keep > 2:
        keep -= 1
        short = f"{text[: keep // 2]}..{text[len(text) - (keep - 1) // 2 :]}"
    return short


def _wrap(text: str, lead: str) -> list[str]:
    width = WIDTH if _width(text) == len(text) else WIDTH // 2
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead)
    )


def _text_facts(facts: Cells) -> list[str]:
    """Two columns of short facts, then a line for each long one."""
    half = (WIDTH - 4) // 2
    short = [
        name + " " * (half - _width(name + value)) + value
        for name, value in facts
        if _width(name + value) < half
    ]
    rows = (len(short) + 1) // 2
    pairs = itertools.zip_longest(short[:rows], short[rows:], fillvalue="")
    lines = [f"{left}    {right}".rstrip() for left, right in pairs]
    for name, value in facts:
        if _width(name + value) >= half:
            lines += _wrap(value, f"{name} ")
    return lines


def _text_table(cells: Cells) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    gaps = max(len(widths) - 1, 1)
    # Words can be cut short, but a number would become another.
    least = [
        max([4, *(len(cell) for cell in column[1:] if NUMBER.fullmatch(cell))])
        for column in zip(*cells, strict=True)
    ]
    least[0] = SHORTEST_NAME
    # The gaps close to one space before a short word is cut.
    while sum(widths) + gaps * (1 + (max(widths) > SHORTEST_NAME)) > WIDTH:
        spare = [k for k, width in enumerate(widths) if width > least[k]]
        if not spare:
            break
        widths[max(spare, key=widths.__getitem__)] -= 1
    gap = " " * max(1, min(8, (WIDTH - sum(widths)) // gaps))
    widths[0] = max(widths[0], WIDTH - sum(widths[1:]) - len(gap) * (len(widths) - 1))
    lines = []
    for row in cells:
        fitted = [_fit(cell, width) for cell, width in zip(row, widths, strict=True)]
        pads = [
            " " * (w - _width(cell)) for cell, w in zip(fitted, widths, strict=True)
        ]
        right = (pad + cell for pad, cell in zip(pads[1:], fitted[1:], strict=True))
        lines.append(gap.join([fitted[0] + pads[0], *right]).rstrip())
    return lines
