"""The rodeo: bandwidths and variables chosen by testing derivatives."""

from .model import Rodeo
from .results import RodeoResults

__all__ = ["Rodeo", "RodeoResults"]
