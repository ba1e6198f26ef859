"""Pieces of the messages that users read."""

import difflib
from collections.abc import Iterable


def suggestion(name: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest name, or nothing if none is near."""
    lowered = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.45)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def listing(names: Iterable[object], most: int = 6) -> str:
    """Names joined by commas, with a count in place of a long tail."""
    words = [str(name) for name in names]
    if len(words) > most + 1:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return ", ".join(words)
