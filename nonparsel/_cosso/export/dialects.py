"""What differs between databases, and how names and constants are written."""

from typing import NamedTuple

DOUBLE = "CAST({0} AS DOUBLE PRECISION)"
# It is false for NaN and infinity, and in SQLite for text that spells no number.
NUMBER = f"CASE WHEN {DOUBLE} = {{0}} AND ABS({DOUBLE}) < 1e308 THEN {DOUBLE} END"
TEXT = "CAST({0} AS VARCHAR)"
DAYS = DOUBLE.format("EXTRACT(EPOCH FROM {0})") + " / 86400"
# SQLite's Julian days are whole milliseconds, which rounding recovers.
JULIAN_DAYS = (
    "CASE WHEN typeof({0}) = 'text' "
    "THEN ROUND((julianday({0}) - 2440587.5) * 86400000) / 86400000 END"
)
COLUMNS = {
    "number": NUMBER,
    "level": TEXT,
    "given": "CASE WHEN {0} IS NULL THEN 0e0 ELSE 1e0 END",
}


class Dialect(NamedTuple):
    """``columns`` reads a column, for each of the operations that do so.

    ``stage`` selects from the stage before, in a way that keeps an optimiser from
    copying expressions into each of their uses, which would grow exponentially.
    """

    columns: dict[str, str]
    stage: str


TIMES = {"date": DAYS, "duration": DAYS}
DIALECTS = {
    "ansi": Dialect(COLUMNS, "(SELECT {0}, ROW_NUMBER() OVER () AS fence FROM {1})"),
    "sqlite": Dialect(
        COLUMNS | {"level": f"{TEXT} COLLATE BINARY", "date": JULIAN_DAYS},
        "(SELECT {0} FROM {1} LIMIT -1 OFFSET 0)",
    ),
    "duckdb": Dialect(COLUMNS | TIMES, "(SELECT {0} FROM {1} OFFSET 0)"),
    "postgresql": Dialect(COLUMNS | TIMES, "MATERIALIZED (SELECT {0} FROM {1})"),
}


def quoted(text: str, mark: str = '"') -> str:
    if "\0" in text:
        raise ValueError(f"SQL cannot hold {text!r}, which has a null character.")
    return mark + text.replace(mark, 2 * mark) + mark


def literal(value: float | str | None) -> str:
    """With an exponent, a number is neither an integer nor a decimal."""
    if value is None:
        return DOUBLE.format("NULL")
    if isinstance(value, str):
        return quoted(value, "'")
    digits = repr(float(value)).removesuffix(".0")
    digits += "" if "e" in digits else "e0"
    return f"({digits})" if digits.startswith("-") else digits
