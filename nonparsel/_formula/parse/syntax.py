"""The formula's text as a tree, by patsy's parser, with errors that point."""

import re
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from patsy import PatsyError
from patsy.infix_parser import Operator, ParseNode
from patsy.parse_formula import parse_formula

from ...exceptions import FormulaError

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
DEEPEST = 40
# It stands for R's %in% while parsing, being a token that no expression can hold.
WITHIN = "->"
EXTRA_OPERATORS = [
    Operator("|", 2, 50),
    Operator(WITHIN, 2, 250),
    Operator("^", 2, 500),
]
CLOSERS = {")": "(", "]": "[", "}": "{"}
MISPLACED = (
    "A random effect stands in brackets and is added to the other terms, as in "
    '"y ~ x + (1 | g)".'
)
RESPELT = {"%in%": f"{WITHIN}  ", "%/%": "// ", "%%": "% "}
MISREAD = {
    r"\$": "Write a column's name alone, or in `backticks` if the $ is part of it.",
    r"!(?!=)": "Put a negation in I(), as in I(!b).",
    r"%in%\s*(c\(|\d)": 'Put the condition in I(), as in I(g %in% c("a", "b")).',
}
CONDITION = re.compile(r"[<>=!]=|(?<![<>])[<>](?![<>])|&")


class Bar(NamedTuple):
    """A random effect: ``(effects | factors)``, with ``||`` if not ``correlated``."""

    effects: ParseNode
    factors: ParseNode
    correlated: bool


@dataclass(frozen=True)
class Syntax:
    """``response ~ terms + bars | modifiers``.

    ``masked`` is the text with all that is in quotes or in a call blanked out.
    """

    text: str
    masked: str
    response: ParseNode
    terms: ParseNode
    modifiers: ParseNode | None
    bars: tuple[Bar, ...] = ()

    def source(self, node: ParseNode) -> str:
        origin = node.origin if node.args else node.token.origin
        return self.text[origin.start : origin.end]

    def is_condition(self, node: ParseNode) -> bool:
        """Whether the node is a comparison that stands in no call."""
        if node.type != "PYTHON_EXPR":
            return False
        origin = node.token.origin
        return bool(CONDITION.search(self.masked, origin.start, origin.end))

    def stands_alone(self, node: ParseNode) -> bool:
        """Whether a leaf is all that its brackets, or its side of the formula, hold."""
        origin = node.token.origin
        before, after = self.masked[: origin.start], self.masked[origin.end :]
        return before.rstrip()[-1] in "(~|" and after.lstrip()[:1] in ")|"

    def error(self, message: str, node: ParseNode) -> FormulaError:
        return pointing(message, self.text, node.token.origin.start)


def pointing(message: str, text: str, position: int) -> FormulaError:
    start = max(0, position - 45)
    excerpt = text[start : position + 25]
    return FormulaError(f"{message}\n    {excerpt}\n    {' ' * (position - start)}^")


def parse_syntax(formula: str, varying: bool = False) -> Syntax:
    """``y ~ (x | g)`` has a random effect, as in lme4, unless ``varying``."""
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
    blanked = _without_arguments(masked)
    for pattern, advice in MISREAD.items():
        if found := re.search(pattern, masked if "$" in pattern else blanked):
            raise pointing(advice, text, found.start())
    masked = re.sub("|".join(RESPELT), lambda match: RESPELT[match[0]], blanked)
    bars = []
    for start, end in list(_random_effects(masked, varying)):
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
    return Syntax(text, blanked, response, terms, modifiers, tuple(bars))


def _without_arguments(masked: str) -> str:
    """What a call holds is not the formula's affair, and may not even be Python."""
    pieces, done, depth, opened = [], 0, 0, 0
    for match in re.finditer(r"""(?<=[\w)\]"])\s*\(|[()\[\]{}]""", masked):
        if match[0] in CLOSERS:
            depth -= 1
            if opened and depth < opened:
                pieces.append("_" * (match.start() - done))
                done, opened = match.start(), 0
            continue
        depth += 1
        follows_name = re.match(r"""[\w)\]"]""", masked[match.start() - 1])
        if not opened and (match[0][-1] != "(" or (match.start() and follows_name)):
            pieces.append(masked[done : match.end()])
            done, opened = match.end(), depth
    return "".join(pieces) + masked[done:]


def _random_effects(masked: str, varying: bool) -> Iterator[tuple[int, int]]:
    """The places of each pair of brackets that holds a bar, and is added to the rest.

    Brackets round the whole of ``x | u`` can be LAGR's, unless it starts with 0 or 1.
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
            if (
                varying
                and whole
                and not re.match(r"\(\s*[01]\b|.*\|\|", masked[start:])
            ):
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
    except tokenize.TokenError, SyntaxError, AssertionError:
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
