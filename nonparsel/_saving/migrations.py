"""Bring the records of an older file up to the current format, a version at a time."""

from collections.abc import Callable, Mapping
from typing import Any

from . import version_1, version_2
from .codec import Record, records_in

Upgrade = Callable[[Record], None]

# For each past version, what turns its records into those of the next, by their name.
UPGRADES: dict[int, Mapping[str, Upgrade]] = {
    1: version_1.UPGRADES,
    2: version_2.UPGRADES,
}
VERSION = max(UPGRADES) + 1


def migrate(root: Any, version: int) -> None:
    """Upgrade the records in place. Each is seen after those that it holds."""
    for step in range(version, VERSION):
        for record in records_in(root):
            if upgrade := UPGRADES[step].get(record.name):
                upgrade(record)
