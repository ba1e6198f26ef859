"""From a formula and a table to checked arrays, and again for new data."""

from .cells import Cells
from .coding import LinearTerms, linear_terms
from .design import Design, Rows
from .newdata.rows import read_rows
from .spec import Formula, Term, Variable
from .wide import WideDesign, read_design

__all__ = [
    "Cells",
    "Design",
    "Formula",
    "LinearTerms",
    "Rows",
    "Term",
    "Variable",
    "WideDesign",
    "linear_terms",
    "read_design",
    "read_rows",
]
