"""The most memory that one call may ask for."""

from ..exceptions import DataError

# Half of the memory of an ordinary laptop.
MOST_BYTES = 8e9
# A table is held twice while it is put together, and by almost any use of it.
OUTPUT_COPIES = 2


def check_output(rows: int, columns: int, what: str, way_out: str) -> None:
    """Refuse a table of floats before it is allocated. ``what`` names its columns."""
    size, most = 8.0 * rows * columns, MOST_BYTES / OUTPUT_COPIES
    if size > most:
        raise DataError(
            f"The output is too large for memory: {rows:,} rows by {columns:,} {what} "
            f"take {size / 1e9:,.1f} GB, and the limit is {most / 1e9:.0f} GB. "
            f"{way_out}"
        )
