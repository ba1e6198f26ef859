"""Results as plain, versioned state: in a file, a pickle or a copy."""

from .savable import Savable, load

__all__ = ["Savable", "load"]
