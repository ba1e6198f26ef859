"""The methods that both of COSSO's results export with."""

import json
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from ..._base.options import one_of
from .dialects import DIALECTS
from .query import query


class Exporting:
    @abstractmethod
    def _plain_model(self) -> dict[str, Any]: ...

    def to_sql(self, table: str | Sequence[str], dialect: str = "ansi") -> str:
        """A ``SELECT`` that gives the rows of a table, with a column ``prediction``.

        It equals `predict`, with NULL for a level that the fit did not see. With
        classes it is the likeliest, and each has a column ``probability_<class>``.
        See :doc:`exporting`.

        Parameters
        ----------
        table : str or tuple of str
            A table or a view, as ``"name"`` or ``"schema.name"``, without quotes. For
            a name that holds a dot, give a tuple of the parts.
        dialect : {"ansi", "sqlite", "duckdb", "postgresql"}

        Raises
        ------
        FormulaError
            It names a term or an expression that cannot be exported.

        Examples
        --------
        >>> import sqlite3
        >>> from nonparsel import datasets, fit
        >>> result = fit("ozone ~ s(temperature)", datasets.load_ozone())
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE days AS SELECT 90 AS temperature")
        >>> database.execute(result.to_sql("days", "sqlite")).fetchall()
        [(90, 25.9...)]
        >>> database.close()
        """
        dialect = one_of("dialect", dialect, tuple(DIALECTS))
        return query(self._plain_model(), table, dialect)

    def to_json(self) -> str:
        """The model that `to_sql` writes out, as JSON text for any language to read.

        :doc:`exporting` defines the format, and has a reader.
        """
        return json.dumps(self._plain_model(), allow_nan=False)
