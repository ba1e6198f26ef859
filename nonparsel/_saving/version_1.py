"""From format version 1 to version 2.

Version 1 left some of its meaning in the code. That code and its constants are frozen
here, and must not follow the package's own.
"""

from __future__ import annotations

from .codec import Record


def _margin(margin: Record) -> None:
    margin.fields["reach"] = 0.1


UPGRADES = {"COSSOMargin": _margin}
