"""The package's errors and warning categories."""

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "LoadError",
    "NonparselWarning",
]


class FormulaError(ValueError):
    """The formula cannot be read, or asks for something that the method lacks."""


class DataError(ValueError):
    """A column, or the data as a whole, cannot be used as it is."""


class LoadError(ValueError):
    """A file cannot be loaded as a saved result."""


class NonparselWarning(UserWarning):
    """Base of every warning that the package gives."""


class DataWarning(NonparselWarning):
    """Something in the data can change the conclusion, or could not be predicted."""


class ConvergenceWarning(NonparselWarning):
    """An iteration limit was reached."""
