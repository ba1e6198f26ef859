"""R's operators inside a call, rewritten as Python with R's grouping spelt out.

In R, ``|`` binds least tightly, then ``&``, then ``!``, then comparisons; ``%%``,
``%/%`` and ``%in%`` bind more tightly than ``*``. Python has ``&`` and ``|`` above the
comparisons, and lacks the rest.
"""

import keyword
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from ...exceptions import FormulaError
from .syntax import CLOSERS, QUOTED

NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\w*"
# Each token keeps the spaces before it, so that joining them gives the text back.
TOKEN = re.compile(
    rf"\s*(?:{QUOTED}|{NUMBER}|\w+|%(?:in|[/*])?%|\*\*|//|[<>=!]=|<<|>>|&&|\|\||\S)"
)
SPECIALS = {"%%": "%", "%/%": "//", "%in%": "in"}
COMPARISONS = {"==", "!=", "<", "<=", ">", ">=", "%in%"}
ARITHMETIC = {"+", "-", "*", "/", "//", "%", "@", "<<", ">>"}
POWERS = {"^", "**"}
# Python's own punctuation, which no operator of R's reaches across.
SEPARATORS = {"=", *keyword.kwlist} - {"True", "False", "None"}
LACKING = {
    "&&": "&& takes single values. For a condition on each row write &.",
    "||": "|| takes single values. For a condition on each row write |.",
    "%*%": "Matrix products are not supported. Write the sum out, as in I(2*a + b).",
}
LONGEST_RANGE = 1000

Tokens = list[str]


@dataclass
class Rewriter:
    """``reads_column`` says whether a piece of code differs from row to row.

    ``regrouped`` gathers each condition that Python would have grouped in another way,
    as it was written and as it was read.
    """

    reads_column: Callable[[str], bool]
    regrouped: list[tuple[str, str]] = field(default_factory=list)

    def __call__(self, text: str) -> str:
        levels: list[Tokens] = [[]]
        for token in TOKEN.findall(text):
            if advice := LACKING.get(token.strip()):
                raise FormulaError(f"In {text}, {advice}")
            if token.strip() in CLOSERS.values():
                levels.append([token])
            elif token.strip() in CLOSERS and len(levels) > 1:
                opener, *inside = levels.pop()
                levels[-1].append(opener + self._list(inside, opener.strip()) + token)
            else:
                levels[-1].append(re.sub(r"^(\s*\d+)L$", r"\1", token))
        return self._list([token for level in levels for token in level], "").strip()

    def _list(self, tokens: Tokens, bracket: str) -> str:
        """Of arguments or items. R lets a named argument come before the others."""
        items = _split(tokens, {","})[::2]
        is_call = bracket == "(" and "lambda" not in map(str.strip, tokens)
        if is_call and all(items):
            items.sort(key=lambda item: len(item) > 1 and item[1].strip() == "=")
        separators = SEPARATORS if is_call else SEPARATORS | {":"}
        return ",".join(
            "".join(self._logic(part, "|") for part in _split(item, separators))
            for item in items
        )

    def _logic(self, tokens: Tokens, operator: str) -> str:
        inner = _negation if operator == "&" else lambda part: self._logic(part, "&")
        parts = _split(tokens, {operator})[::2]
        operands = [inner(part) for part in parts]
        # A constant as a condition means nothing in R, so it is a mask of bits.
        if len(parts) == 1 or not all(map(self.reads_column, operands)):
            return operator.join(operands)
        read = f" {operator} ".join(f"({operand.strip()})" for operand in operands)
        if any(token.strip() in COMPARISONS for token in tokens):
            self.regrouped.append(("".join(tokens).strip(), read))
        return f" {read}"


def _split(tokens: Tokens, marks: Collection[str]) -> list[Tokens]:
    """The runs between the marks, with each mark as a run of its own between them."""
    parts: list[Tokens] = [[]]
    for token in tokens:
        if token.strip() in marks:
            parts += [[token], []]
        else:
            parts[-1].append(token)
    return parts


def _negation(tokens: Tokens) -> str:
    """A ``!`` takes in all that follows it."""
    for place, token in enumerate(tokens):
        if token.strip() == "!":
            rest = f" (~({_negation(tokens[place + 1 :])}))"
            return _specials([*tokens[:place], rest])
    return _specials(tokens)


def _specials(tokens: Tokens) -> str:
    text = ""
    for part in _operands(tokens):
        first, *rest = _split(part, SPECIALS)
        left = _range(first)
        for (operator,), right in zip(rest[::2], rest[1::2], strict=True):
            left = f" (({left}) {SPECIALS[operator.strip()]} ({_range(right)}))"
        text += left
    return text


def _operands(tokens: Tokens) -> Iterator[Tokens]:
    """The runs between operators that bind less tightly than ``%%``, and those too."""
    run: Tokens = []
    loose = (ARITHMETIC | COMPARISONS) - set(SPECIALS)
    for token in tokens:
        is_sign = not run or run[-1].strip() in {*SPECIALS, *POWERS, ":", "+", "-"}
        if token.strip() in loose and not (is_sign and token.strip() in "+-"):
            yield from (run, [token])
            run = []
        else:
            run.append(token)
    yield run


def _range(tokens: Tokens) -> str:
    """``1:3`` is ``c(1, 2, 3)``."""
    text = "".join(tokens)
    if not (ends := re.fullmatch(r"\s*(-?\d+)\s*:\s*(-?\d+)", text)):
        return text
    first, last = map(int, ends.groups())
    if abs(last - first) >= LONGEST_RANGE:
        raise FormulaError(f"{text.strip()} is too long a range. Use two comparisons.")
    step = 1 if first <= last else -1
    return f"c({', '.join(map(str, range(first, last + step, step)))})"
