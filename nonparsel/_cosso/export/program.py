"""Named steps of arithmetic on one row. The manual's page on exporting defines them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

#: A number, None for no value, an earlier step's name, or [operation, *arguments].
type Value = Any

# These take the name of a column.
READERS = ("number", "date", "duration", "given", "level")
# These take one value, and then tables of numbers.
TABLED = ("match", "curve", "spline")


class Program:
    def __init__(self) -> None:
        self.steps: dict[str, Value] = {}
        self._names: dict[str, str] = {}

    def let(self, name: str, value: Value) -> Value:
        """What stands for ``value`` from here on. Nothing is computed twice."""
        if not isinstance(value, list):
            return value
        if (key := repr(value)) not in self._names:
            while name in self.steps:
                name += f" #{len(self.steps)}"
            self._names[key], self.steps[name] = name, value
        return self._names[key]

    def steps_for(self, results: Iterable[str]) -> dict[str, Value]:
        """Without those that the results do not rest on."""
        used = set(results)
        for name, value in reversed(self.steps.items()):
            if name in used:
                used.update(names_in(value))
        return {name: value for name, value in self.steps.items() if name in used}


def names_in(value: Value) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list) and value[0] not in READERS:
        for argument in value[1:2] if value[0] in TABLED else value[1:]:
            yield from names_in(argument)


def total(values: Iterable[Value]) -> Value:
    parts = [value for value in values if value != 0] or [0]
    return ["+", *parts] if len(parts) > 1 else parts[0]


def dot(weights: Iterable[float], values: Iterable[Value]) -> Value:
    pairs = zip(weights, values, strict=True)
    return total(v if w == 1 else ["*", float(w), v] for w, v in pairs if w)


def clipped(value: Value, low: float, high: float) -> Value:
    return ["clip", value, float(low), float(high)]


def largest(values: Sequence[Value]) -> Value:
    if not (half := len(values) // 2):
        return values[0]
    return ["max", largest(values[:half]), largest(values[half:])]


def place_of_largest(program: Program, values: Sequence[Value]) -> Value:
    """The first, if several tie."""
    top = program.let("largest", largest(values))
    places = (["if", ["=", v, top], -k, -len(values)] for k, v in enumerate(values))
    return ["-", 0, largest(list(places))]


def exponentials(program: Program, logs: Iterable[Value]) -> list[Value]:
    """As multiples of the largest, so that none overflows."""
    logs = [program.let("log weight", value) for value in logs]
    top = program.let("largest", largest(logs))
    return [program.let("weight", ["exp", ["-", value, top]]) for value in logs]
