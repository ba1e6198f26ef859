"""A plain model as one SELECT, with a chain of stages that each add some columns."""

from collections.abc import Sequence
from typing import Any

from ..._formula.copula.imputation import COMPLETIONS
from .columns import Columns, joined
from .dialects import DIALECTS, DOUBLE, literal, quoted

# PostgreSQL's limit, which is below SQLite's.
MOST_COLUMNS = 1664
# These stand for NULL in a join, since IS NOT DISTINCT FROM can rule out hashing.
NO_VALUE = {"number": "-1e308", "text": "'nonparsel: no value'"}


def query(model: dict[str, Any], table: str | Sequence[str], dialect: str) -> str:
    """The ways differ in how the table's own columns get past the stages."""
    source, columns = f"{_table_name(table)} AS t", Columns(model["steps"], dialect)
    results = [columns.steps[output["step"]].text for output in model["outputs"]]
    outputs = ",\n  ".join(map(_output, model["outputs"], results, strict=True))
    inputs = {name: columns.columns[name].code.text for name in columns.inputs}
    first = [f"{text} AS {name}" for name, text in inputs.items()] or ["0 AS c"]
    if dialect == "postgresql":
        start = f"MATERIALIZED (SELECT {', '.join(first)})"
        chain, last = _chain(columns, results, start, [])
        lateral = f"LATERAL (\n{chain}\nSELECT * FROM {last}) AS s"
        return f"SELECT t.*,\n  {outputs}\nFROM {source}, {lateral}"
    if dialect == "duckdb" and columns.spread < 0:
        start = (
            f"(SELECT struct_pack(*COLUMNS(*)) AS r, {', '.join(first)} FROM {source})"
        )
        chain, last = _chain(columns, results, start, ["r"])
        return f"{chain}\nSELECT UNNEST(s.r),\n  {outputs}\nFROM {last} AS s"
    # Standard SQL cannot leave a column out of *, so distinct inputs are joined back.
    keys = {
        f"k{name}": f"COALESCE({text}, {NO_VALUE[columns.inputs[name]]})"
        for name, text in inputs.items()
    } or {"k": "0"}
    first += [f"{text} AS {key}" for key, text in keys.items()]
    start = f"(SELECT DISTINCT {', '.join(first)} FROM {source})"
    chain, last = _chain(columns, results, start, list(keys))
    same = joined(" AND ", [f"{text} = s.{key}" for key, text in keys.items()])
    join = f"{source} LEFT JOIN {last} AS s ON {same}"
    return f"{chain}\nSELECT t.*,\n  {outputs}\nFROM {join}"


def _chain(
    columns: Columns, results: list[str], start: str, keys: list[str]
) -> tuple[str, str]:
    """A WITH clause, and its last name. A stage passes on only what is still needed."""
    dialect, stages = DIALECTS[columns.dialect], columns.stages
    needed, selects = set(results), []
    for k in reversed(range(1, max(stages) + 1)):
        new = {name: columns.columns[name].code for name in stages.get(k, ())}
        values = {name: name for name in sorted(needed - new.keys())}
        # PostgreSQL would keep a choice between constants as a slow decimal.
        values |= {name: DOUBLE.format(code.text) for name, code in new.items()}
        needed = (needed - new.keys()).union(*(code.reads for code in new.values()))
        source = f"nonparsel_{k - 1}"
        if k == columns.spread:
            draws = " UNION ALL ".join(f"SELECT {n} AS n" for n in range(COMPLETIONS))
            source += (
                f" JOIN ({draws}) AS d ON n <= {COMPLETIONS} * {columns.spread_if}"
            )
        if k == columns.gathered:
            values = {name: f"AVG({text})" for name, text in values.items()}
            source += f" GROUP BY {', '.join(keys)}" * bool(keys)
        items = [n if text == n else f"\n  {text} AS {n}" for n, text in values.items()]
        _check_width(len(keys) + max(len(items), len(needed)))
        selects.append(dialect.stage.format(", ".join(keys + items), source))
    selects.append(start)
    each = (f"nonparsel_{k} AS {text}" for k, text in enumerate(reversed(selects)))
    return "WITH " + ",\n".join(each), f"nonparsel_{max(stages)}"


def _check_width(count: int) -> None:
    if count >= MOST_COLUMNS:
        raise ValueError(
            f"The model is too wide for SQL: it needs over {count:,} columns at once, "
            f"and databases allow about {MOST_COLUMNS:,}. Use to_json, or fewer terms."
        )


def _table_name(table: str | Sequence[str]) -> str:
    parts = table.split(".") if isinstance(table, str) else table
    if not isinstance(parts, list | tuple) or not all(
        isinstance(p, str) for p in parts
    ):
        raise TypeError(
            f"table must be a name or a tuple of names, not {type(table).__name__}."
        )
    if not parts or not all(parts):
        raise ValueError(f"The name of the table, {table!r}, has an empty part.")
    return ".".join(map(quoted, parts))


def _output(output: dict[str, Any], column: str) -> str:
    value = f"s.{column}"
    if labels := output.get("labels"):
        texts = (str(v) if isinstance(v, int) else literal(v) for v in labels)
        cases = "".join(f"WHEN {k} THEN {text} " for k, text in enumerate(texts))
        value = f"CASE {value} {cases}END"
    return f"{value} AS {quoted(output['name'])}"
