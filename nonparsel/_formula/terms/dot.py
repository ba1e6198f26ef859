"""The columns that the dot stands for.

A term in one column takes that column out of the dot, so ``dose + s(.)`` has ``dose``
once, as a line. An interaction or a power adds to its columns' own terms, and takes
nothing out.
"""

import ast
from collections.abc import Collection, Iterable

from ..._runtime.wording import listing
from ..evaluate.evaluation import callee, columns_of, parsed
from ..spec import Variable
from .leaves import RANDOM, Leaf
from .random import from_smooth
from .variables import Reader


class Dot:
    """``taken`` has the columns that something else in the model has claimed."""

    def __init__(
        self, reader: Reader, response: Variable, reserved: Collection[str]
    ) -> None:
        self.reader, self.table = reader, reader.table
        self.response = set(map(str, response.columns))
        self.taken = set(reserved)
        self.is_used = False

    def take(self, variables: Iterable[Variable | None]) -> None:
        for variable in filter(None, variables):
            self.taken.update(map(str, variable.columns))

    def take_for_term(self, leaf: Leaf) -> None:
        """For a leaf that is a term by itself, whatever else it is crossed with."""
        if leaf.function == "offset":
            self.take(leaf.variables)
        elif leaf.function == RANDOM:
            self.take(from_smooth(leaf, self.reader)[0].factors)
        elif not leaf.by and (leaf.function != "ti" or len(leaf.variables) == 1):
            self.take(
                v
                for v in leaf.variables
                if v and len(v.columns) == 1 and (leaf.function or not _is_power(v))
            )

    def variables(self) -> list[Variable]:
        """Every other column that can be a predictor."""
        table, used = self.table, self.taken | self.response
        self.is_used = True
        for name in table.repeated - used:
            table.position(name)
        # Only a column that starts with a gap can be empty, which spares a wide table.
        starts_with_gap = table.frame.iloc[:1].isna().to_numpy()[0].tolist()
        return [
            Variable(name, (key,))
            for key, name, plain, gap in zip(
                table.keys, table.names, table.plain, starts_with_gap, strict=True
            )
            if name not in used
            and ((plain and not gap) or self.reader.is_predictor(name, key))
        ]

    def notes(self) -> tuple[str, ...]:
        taken = self.taken - self.response if self.is_used else ()
        if not (names := [name for name in self.table.names if name in taken]):
            return ()
        return (f"Left out of the dot, being named elsewhere: {listing(names)}.",)


def _is_power(variable: Variable) -> bool:
    """Whether the expression raises its column to a power, or squares it by hand."""
    for node in ast.walk(parsed(variable.code)) if variable.code else ():
        match node:
            case ast.BinOp(left=left, op=ast.Pow()) if columns_of(left):
                return True
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                if columns_of(left) and columns_of(right):
                    return True
            case ast.Call() if callee(node) in ("square", "power", "pow"):
                return True
    return False
