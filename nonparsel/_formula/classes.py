"""A response as classes: a factor, whatever kind of column held it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._runtime.arrays import Floats
from .._runtime.wording import listing
from ..exceptions import DataError
from .data.columns import kind_of, plain_column
from .data.inputs import Input, level_name
from .evaluate.computing import compute
from .spec import Formula
from .wide import WideDesign

# Time grows as the cube of the classes, and more are seldom classes at all.
MOST_CLASSES = 50


def with_classes(design: WideDesign, is_ordered: bool) -> WideDesign:
    """Its record among the ``inputs`` keeps the classes as the data had them."""
    formula, table, y = design.formula, design._table, design.y
    response, name = formula.response, formula.response.name
    if response.kind not in ("number", "factor") or formula.trials is not None:
        raise DataError(f"The response {name!r} must hold each row's class.")
    names = formula.functions | formula.constants
    column = (
        compute(response, table.column, names, len(table))
        if response.code
        else table.column(name)
    )
    labels = pd.Index(plain_column(column.dropna().drop_duplicates().astype(object)))
    if not response.is_factor:
        values = np.unique(y)
        y = values.searchsorted(y).astype(float)
        response = response._replace(kind="factor", levels=(*map(level_name, values),))
    check_class_count(name, y)
    has_order = labels.dtype.kind in "biuf" or "levels" in response.code
    if is_ordered and not (has_order or _is_ordered(column)):
        raise DataError(
            f"The response {name!r} does not say in which order its classes come "
            f"({listing(response.levels)}). Make it numbers, or pd.Categorical(..., "
            'categories=[...], ordered=True). If it has none use family="multinomial".'
        )
    others = (record for record in formula.inputs if record.name != name)
    inputs = *others, Input(name, "category", labels, is_ordered)
    formula = replace(formula, response=response, inputs=inputs)
    return replace(design, formula=formula, y=y)


def check_class_count(name: str, y: Floats) -> None:
    if (count := len(np.unique(y))) > MOST_CLASSES:
        raise DataError(
            f"The response {name!r} has {count:,} classes, and the limit is "
            f"{MOST_CLASSES}. Merge the rare ones or, if it holds amounts, take it as "
            "numbers."
        )


def class_labels(formula: Formula) -> pd.Index:
    response = formula.response
    (record,) = (own for own in formula.inputs if own.name == response.name)
    assert record.levels is not None
    known = {level_name(label): label for label in record.levels}
    labels = [known.get(level, level) for level in response.levels]
    return pd.Index(labels, name=response.name, tupleize_cols=False)


def _is_ordered(column: pd.Series) -> bool:
    return kind_of(column) == "category" and bool(column.cat.ordered)
