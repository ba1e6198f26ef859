"""Longitudes and latitudes, in degrees, as places on the Earth."""

import numpy as np

from .._runtime.arrays import Floats

EARTH_RADIUS = 6371.0088  # km, the mean radius


def on_earth(longitudes: Floats, latitudes: Floats) -> Floats:
    """Points in space, in km. One place gets one, whichever longitude names it."""
    lon = np.radians(np.where(np.abs(latitudes) == 90, 0.0, longitudes % 360))
    lat = np.radians(latitudes)
    return EARTH_RADIUS * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def longitude_span(longitudes: Floats) -> tuple[float, float]:
    """The middle and half-width of the shortest arc that holds these longitudes."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = gaps.argmax()
    middle = (ordered[widest] + gaps[widest] / 2) % 360 - 180
    return float(middle), float(180 - gaps[widest] / 2)
