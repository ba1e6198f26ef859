"""Steps as SQL columns, each in the first stage of a query that can compute it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .dialects import DIALECTS, DOUBLE, literal, quoted
from .program import READERS, Value

# None of these raises an error outside its domain, as PostgreSQL's functions would.
TEMPLATES = {
    "-": "({0} - {1})",
    "/": "({0} / NULLIF({1}, 0))",
    "<": "CASE WHEN {0} < {1} THEN 1e0 WHEN {0} >= {1} THEN 0e0 END",
    "=": "CASE WHEN {0} = {1} THEN 1e0 WHEN {0} <> {1} THEN 0e0 END",
    "if": "CASE WHEN {0} <> 0 THEN {1} WHEN {0} = 0 THEN {2} END",
    "else": "COALESCE({0}, {1})",
    "missing": "CASE WHEN {0} IS NULL THEN 1e0 ELSE 0e0 END",
    "max": "CASE WHEN {0} < {1} THEN {1} WHEN {0} >= {1} THEN {0} END",
    "clip": "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END",
    "log": "LN(CASE WHEN {0} > 0 THEN {0} END)",
    "sqrt": "SQRT(CASE WHEN {0} >= 0 THEN {0} END)",
    "exp": "EXP(CASE WHEN {0} < -600 THEN -600 WHEN {0} < 709 THEN {0} END)",
    "power": "POWER(CASE WHEN {0} > 0 OR {0} = 0 AND {1} >= 0 "
    "OR {0} < 0 AND {1} = FLOOR({1}) THEN {0} END, {1})",
    **{name: f"{name.upper()}({{0}})" for name in ("abs", "floor", "sin", "cos")},
}
# An argument that would be written twice gets a column, if it is longer than this.
SHORT = 60
# A sum or a search branches so many ways at each level, so that neither is deep.
BRANCHES = 16
# So many new columns in a stage leave room for those that pass through it.
NEW_COLUMNS = 300


class Code(NamedTuple):
    text: str
    reads: frozenset[str] = frozenset()


class Column(NamedTuple):
    code: Code
    stage: int


class Columns:
    """Stage 0 has the ``inputs``, which are the only ones to read the table ``t``.

    A row becomes its draws in the stage ``spread``, and one again in ``gathered``.
    """

    def __init__(self, steps: Sequence[dict[str, Value]], dialect: str) -> None:
        self.dialect = dialect
        self.columns: dict[str, Column] = {}
        self.stages: dict[int, list[str]] = defaultdict(list)
        #: Each is a "number" or a "text".
        self.inputs: dict[str, str] = {}
        self.spread = self.gathered = -1
        self.spread_if = ""
        self.steps: dict[str, Code] = {}
        self._known: dict[str, Code] = {}
        for step in steps:
            self.steps[step["name"]] = self._step(step["value"])

    def _step(self, value: Value) -> Code:
        if value[0] == "draw":
            test = self._column(self._code(value[1]))
            found = self._column(test._replace(text="n"))
            self.spread, self.spread_if = self.columns[found.text].stage, test.text
            return found
        if value[0] == "mean":
            if self.gathered < 0:
                self.gathered = max(self.stages) + 1
            return self._add(self._code(value[1]), self.gathered)
        return self._column(self._code(value))

    def _column(self, code: Code) -> Code:
        if code.text in self.columns:
            return code
        if code.text not in self._known:
            stage = 1 + max((self.columns[c].stage for c in code.reads), default=0)
            while len(self.stages[stage]) >= NEW_COLUMNS:
                stage += 1
            self._known[code.text] = self._add(code, stage)
        return self._known[code.text]

    def _add(self, code: Code, stage: int) -> Code:
        name = f"c{len(self.columns)}"
        self.columns[name] = Column(code, stage)
        self.stages[stage].append(name)
        return Code(name, frozenset([name]))

    def _input(self, operation: str, name: str) -> Code:
        if (template := DIALECTS[self.dialect].columns.get(operation)) is None:
            able = [repr(d) for d, own in DIALECTS.items() if operation in own.columns]
            raise ValueError(
                f"{name!r} holds {operation}s, which the dialect {self.dialect!r} "
                f"cannot turn into days. Pass dialect={' or '.join(able)}."
            )
        if (text := template.format(f"t.{quoted(name)}")) not in self._known:
            self._known[text] = self._add(Code(text), 0)
            kind = "text" if operation == "level" else "number"
            self.inputs[self._known[text].text] = kind
        return self._known[text]

    def _code(self, value: Value) -> Code:
        if isinstance(value, str):
            return self.steps[value]
        if not isinstance(value, list):
            return Code(literal(value))
        operation, *given = value
        if operation in READERS:
            x = self._input(operation, given[0])
            return _lookup(x, given[1]) if operation == "level" else x
        if operation in ("match", "curve", "spline", "pick"):
            x = self._column(self._code(given[0]))
            return getattr(self, f"_{operation}")(x, *given[1:])
        parts = list(map(self._code, given))
        if operation in ("+", "*"):
            text = joined(f" {operation} ", [part.text for part in parts])
        else:
            template = TEMPLATES[operation]
            for k, part in enumerate(parts):
                if len(part.text) > SHORT and template.count(f"{{{k}}}") > 1:
                    parts[k] = self._column(part)
            text = template.format(*(part.text for part in parts))
        return Code(text, frozenset().union(*(part.reads for part in parts)))

    def _match(self, x: Code, keys: list[float]) -> Code:
        return _lookup(x, {key: k for k, key in reversed(list(enumerate(keys)))})

    def _pick(self, x: Code, *choices: Value) -> Code:
        parts = list(map(self._code, choices))
        text = _search(x.text, range(len(parts)), lambda k: parts[k].text)
        return Code(text, x.reads.union(*(part.reads for part in parts)))

    def _curve(self, x: Code, nodes: list[float], values: list[float]) -> Code:
        slopes = np.diff(values) / np.diff(nodes)
        return self._spline(x, nodes[:-1], np.transpose([values[:-1], slopes]).tolist())

    def _spline(self, x: Code, starts: list[float], pieces: list[list[float]]) -> Code:
        def piece(k: int) -> str:
            step = f"({x.text} - {literal(starts[k])})" if starts[k] else x.text
            text, *lower = map(literal, reversed(pieces[k]))
            for coefficient in lower:
                text = f"({text} * {step} + {coefficient})"
            return text

        text = piece(0) if len(starts) == 1 else _search(x.text, starts, piece)
        return x._replace(text=text)


def joined(operator: str, parts: Sequence[str]) -> str:
    if len(parts) > BRANCHES:
        runs = (parts[k : k + BRANCHES] for k in range(0, len(parts), BRANCHES))
        return joined(operator, [joined(operator, run) for run in runs])
    return f"({operator.join(parts)})"


def _lookup(x: Code, places: dict[Value, int]) -> Code:
    cases = "".join(f"WHEN {literal(key)} THEN {k} " for key, k in places.items())
    text = f"CASE WHEN {x.text} IS NOT NULL THEN CASE {x.text} {cases}ELSE -1 END END"
    return x._replace(text=DOUBLE.format(text))


def _search(
    x: str,
    starts: Sequence[float],
    leaf: Callable[[int], str],
    places: range | None = None,
) -> str:
    """The leaf of the last start that is at most ``x``, or else the first leaf."""
    if places is None:
        found = _search(x, starts, leaf, range(len(starts)))
        return f"CASE WHEN {x} IS NOT NULL THEN {found} END"
    if len(places) == 1:
        return leaf(places[0])
    size = -(-len(places) // BRANCHES)
    *runs, last = (places[k : k + size] for k in range(0, len(places), size))
    cases = "".join(
        f"WHEN {x} < {literal(starts[run.stop])} THEN {_search(x, starts, leaf, run)} "
        for run in runs
    )
    return f"CASE {cases}ELSE {_search(x, starts, leaf, last)} END"
