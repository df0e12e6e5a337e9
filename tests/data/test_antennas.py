import numpy as np
import pytest
from numpy.testing import assert_allclose

import ndmd_fast as nd
from ndmd_fast.data.antennas import Antenna, feed_rotation_rad

LATITUDE, DEC = np.radians([40, 12])
PLACE = 6.4e6 * np.array([0, np.cos(LATITUDE), np.sin(LATITUDE)])  # at 90° east


def test_each_mount_against_spherical_trigonometry():
    # At noon on 1 January 2000 the sidereal time at Greenwich was 280.46°.
    days = np.linspace(-0.2, 0.2, 5)
    hour = 2 * np.pi * 1.0027379 * days
    parallactic = np.arctan2(np.sin(hour), np.tan(LATITUDE) * np.cos(DEC) - np.sin(DEC) * np.cos(hour))
    elevation = np.arcsin(np.sin(LATITUDE) * np.sin(DEC) + np.cos(LATITUDE) * np.cos(DEC) * np.cos(hour))
    expected = {
        "alt-az": parallactic,
        "alt-az+nasmyth-r": parallactic + elevation,
        "alt-az+nasmyth-l": parallactic - elevation,
        "x-y": np.arctan2(np.cos(hour), np.sin(hour) * np.sin(DEC)),
        "equatorial": 0 * hour,
        "other": np.nan * hour,
    }
    found = feed_rotation_rad([Antenna("A", PLACE, mount, 45) for mount in expected], 10.4606, 12, 51544.5 + days)
    assert_allclose(found.T - np.pi / 4, list(expected.values()), atol=1e-5)


def test_only_an_equatorial_mount_needs_no_position():
    antennas = [Antenna("A", mount="alt-az"), Antenna("B", mount="equatorial")]
    assert_allclose(feed_rotation_rad(antennas, 10, 12, np.array([51544.0])), [[np.nan, 0]])


@pytest.mark.parametrize("wrong", [{"mount": "tripod"}, {"position_m": (1, 2)}, {"feed_deg": np.nan}])
def test_refusals(wrong):
    with pytest.raises(nd.InputError, match=next(iter(wrong))):
        Antenna("A", **wrong)
