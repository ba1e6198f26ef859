"""The formula's text as a tree, by patsy's parser, with errors that point."""

from __future__ import annotations

import re
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from patsy import PatsyError
from patsy.infix_parser import Operator, ParseNode
from patsy.parse_formula import parse_formula

from ..exceptions import FormulaError

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
DEEPEST = 40
EXTRA_OPERATORS = [Operator("|", 2, 50), Operator("^", 2, 500)]
CLOSERS = {")": "(", "]": "[", "}": "{"}
MISPLACED = (
    "A random effect stands in brackets and is added to the other terms, as in "
    '"y ~ x + (1 | g)".'
)
R_SYNTAX = re.compile(r"!(?!=)|\$|%in%")
R_ONLY = {
    "!": "For R's ! write ~, as in I(~b).",
    "$": "Write a column's name alone, or in `backticks` if the $ is part of it.",
    "%in%": 'For R\'s %in% write g.isin(["a", "b"]), or a:b for nesting.',
}


class Bar(NamedTuple):
    """A random effect: ``(effects | factors)``, with ``||`` if not ``correlated``."""

    effects: ParseNode
    factors: ParseNode
    correlated: bool


@dataclass(frozen=True)
class Syntax:
    """``response ~ terms + bars | modifiers``."""

    text: str
    response: ParseNode
    terms: ParseNode
    modifiers: ParseNode | None
    bars: tuple[Bar, ...] = ()

    def source(self, node: ParseNode) -> str:
        origin = node.origin if node.args else node.token.origin
        return self.text[origin.start : origin.end]

    def error(self, message: str, node: ParseNode) -> FormulaError:
        return pointing(message, self.text, node.token.origin.start)


def pointing(message: str, text: str, position: int) -> FormulaError:
    start = max(0, position - 45)
    excerpt = text[start : position + 25]
    return FormulaError(f"{message}\n    {excerpt}\n    {' ' * (position - start)}^")


def parse_syntax(formula: str) -> Syntax:
    if not isinstance(formula, str):
        raise TypeError(
            'The formula must be text such as "y ~ s(x1) + s(x2)", not '
            f"{type(formula).__name__}."
        )
    text = re.sub(r"[\r\n]\s*", " ", formula).strip()
    # Quoted names are blanked out at the same length, so positions stay right.
    masked = re.sub(QUOTED, lambda match: f'"{"_" * (len(match[0]) - 2)}"', text)
    if "~" not in masked or masked.startswith("~"):
        raise FormulaError(
            'The formula needs a response, then ~, then terms, as in "y ~ s(x)"; '
            f"got {text[:60]!r}."
        )
    _check_brackets(masked, text)
    if found := R_SYNTAX.search(masked):
        raise pointing(R_ONLY[found[0]], text, found.start())
    bars = []
    for start, end in list(_random_effects(masked)):
        inside = masked[start + 1 : end]
        alone = "~".ljust(start + 1) + inside.replace("||", "| ")
        effects, factors = _tree(alone, text).args[0].args
        bars.append(Bar(effects, factors, "||" not in inside))
        masked = masked[:start] + "1".ljust(end + 1 - start) + masked[end + 1 :]
    tree = _tree(masked, text)
    if len(tree.args) != 2:
        raise pointing("The ~ cannot stand inside brackets.", text, masked.index("~"))
    response, right = tree.args
    terms, modifiers = right.args if right.type == "|" else (right, None)
    return Syntax(text, response, terms, modifiers, tuple(bars))


def _random_effects(masked: str) -> Iterator[tuple[int, int]]:
    """The places of each pair of brackets that holds a bar, and is added to the rest.

    Brackets round the whole of ``x | u`` are LAGR's, unless it starts with 0 or 1.
    """
    depth, start, has_bar = 0, 0, False
    for match in re.finditer(r"[()\[\]{}|]", masked):
        if match[0] == "|":
            has_bar |= depth == 1
        elif match[0] not in CLOSERS:
            start, has_bar = (start, has_bar) if depth else (match.start(), False)
            depth += 1
        elif not (depth := depth - 1) and has_bar:
            before, after = masked[:start].rstrip()[-1:], masked[match.end() :].lstrip()
            whole = before == "~" and not after
            if whole and not re.match(r"\(\s*[01]\b", masked[start:]):
                continue
            if before in ("~", "+") and after[:1] in ("", "+", "-", "|"):
                yield start, match.start()


def _tree(masked: str, text: str) -> ParseNode:
    try:
        return parse_formula(masked, EXTRA_OPERATORS)
    except PatsyError as error:
        message = error.message.replace("a noun", "a term")
        if "tokeniz" in message:
            message = "unexpected character; put awkward column names in `backticks`"
        position = error.origin.start if error.origin else 0
        raise pointing(f"Cannot read the formula: {message}.", text, position) from None
    except (tokenize.TokenError, SyntaxError, AssertionError):
        raise FormulaError(
            f"Cannot read the formula {text[:60]!r}. Put awkward column names in "
            "`backticks`."
        ) from None


def _check_brackets(masked: str, text: str) -> None:
    opened: list[int] = []
    for match in re.finditer(r"[()\[\]{}]", masked):
        if match[0] not in CLOSERS:
            opened.append(match.start())
            if len(opened) > DEEPEST:
                message = f"Brackets are nested more than {DEEPEST} deep, the limit."
                raise pointing(message, text, match.start())
        elif not opened or masked[opened.pop()] != CLOSERS[match[0]]:
            raise pointing("This bracket closes nothing.", text, match.start())
    if opened:
        raise pointing("This bracket is never closed.", text, opened[-1])
