"""The caller's names, for a formula that is read later and perhaps in a worker."""

import re
from typing import Any, Self

import joblib

from ..._runtime.caller import caller_scope
from .snapshots import can_pickle


class CarriedNames(dict[str, Any]):
    """The user's values for the words of a formula, able to travel to a worker."""

    @classmethod
    def in_sight(cls, terms: Any) -> Self:
        scope = caller_scope()
        # Outside brackets a word can only be a column, unless it is called.
        words = re.findall(
            r"\w+", " ".join(re.findall(r"[\w.]*\(.*", str(terms), re.S))
        )
        return cls({w: scope[w] for w in words if w in scope and w != "s"})

    def __reduce__(self) -> tuple[Any, ...]:
        wrapped = {
            k: joblib.wrap_non_picklable_objects([v], False) for k, v in self.items()
        }
        return _unwrapped, ({k: v for k, v in wrapped.items() if can_pickle(v)},)

    def __deepcopy__(self, memo: Any) -> CarriedNames:
        return CarriedNames(self)


def _unwrapped(names: dict[str, list[Any]]) -> CarriedNames:
    """Pickles name this function, so it cannot move."""
    return CarriedNames({name: value for name, (value,) in names.items()})
