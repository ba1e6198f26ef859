"""A time zone as text, and back."""

import datetime as dt
import re

import pandas as pd

# How str() prints a fixed offset of dateutil or pytz, and its unit in seconds.
OFFSETS = {r"tzoffset\(.*, (-?\d+)\)": 1, r"pytz\.FixedOffset\((-?\d+)\)": 60}


def zone_name(zone: dt.tzinfo) -> str:
    if isinstance(zone, dt.timezone) and zone.utcoffset(None):
        # Its str() is whatever its owner called it.
        return f"tzoffset(None, {zone.utcoffset(None).total_seconds():.0f})"
    return "UTC" if isinstance(zone, dt.timezone) else str(zone)


def zone_named(name: str) -> dt.tzinfo | None:
    """The zone that `zone_name` or ``str`` gave this name, if it is known here."""
    for pattern, unit in OFFSETS.items():
        if found := re.fullmatch(pattern, name):
            return dt.timezone(dt.timedelta(seconds=unit * int(found[1])))
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name):
        # Some versions of pandas cannot use dateutil's zones.
        return zone_named(f"dateutil/{found[1]}") or zone_named(found[1])
    try:
        return pd.Timestamp(0, tz="UTC" if name == "tzutc()" else name).tz
    except AttributeError, LookupError, OSError, TypeError, ValueError:
        return None
