"""The geometry of the forearm skin of Ortone et al. 2026.

Its surface is close to a cone, which unrolls into a plane without stretching.
On that plane x runs across the arm, zero on the midline, and y along it.
"""

import numpy as np

RATE_HZ = 100.0
ONSET_NM = 0.003  # the paper counts latency from the first shift above this
THETA_RANGE_RAD = (0.22, 2.92)
Z_RANGE_MM = (4.0, 143.0)

_AXIS_Y_MM = -50.0
_BASE_RADIUS_MM = 54.10
_TAPER = 0.0901  # radius lost per mm of z
_SLANT = float(np.hypot(1, _TAPER))


def radius_mm(z_mm: np.ndarray | float) -> np.ndarray:
    return _BASE_RADIUS_MM - _TAPER * np.asarray(z_mm)


def unroll(theta_rad: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
    """[..., 2] millimetres on the plane, from cylindrical coordinates."""
    from_apex_mm = radius_mm(z_mm) * _SLANT / _TAPER
    angle_rad = (np.pi / 2 - theta_rad) * _TAPER / _SLANT
    apex_y_mm = _BASE_RADIUS_MM * _SLANT / _TAPER
    x_mm, y_mm = from_apex_mm * np.sin(angle_rad), apex_y_mm - from_apex_mm * np.cos(angle_rad)
    return np.stack([x_mm, y_mm], -1)


def unroll_points(points_mm: np.ndarray) -> np.ndarray:
    """The same, from the [..., 3] coordinates of the recordings."""
    x_mm, y_mm, z_mm = np.moveaxis(points_mm, -1, 0)
    return unroll(np.arctan2(y_mm - _AXIS_Y_MM, x_mm), z_mm)


def _waypoints(*theta_and_z: tuple[float, float]) -> np.ndarray:
    return unroll(*np.array(theta_and_z).T)


def _mirrored(points_mm: np.ndarray) -> np.ndarray:
    return points_mm[::-1] * (-1, 1)


_SENSORS_1_TO_11 = unroll_points(
    np.array(
        [
            (38.99, -21.56, 26.49),
            (38.96, -22.25, 46.93),
            (37.58, -23.00, 67.35),
            (35.69, -24.40, 87.69),
            (32.73, -25.06, 107.96),
            (29.42, -25.41, 128.19),
            (11.89, -13.90, 127.58),
            (11.89, -10.59, 106.36),
            (18.52, -7.69, 68.45),
            (18.52, -5.94, 48.05),
            (0.0, -1.84, 21.05),
        ]
    )
)
SENSORS_MM = np.concatenate([_SENSORS_1_TO_11, _mirrored(_SENSORS_1_TO_11[:10])])

_HALF_OF_THE_LOOPS = np.concatenate(
    [
        SENSORS_MM[0:6],
        _waypoints((0.78, 139), (0.98, 143), (1.18, 139)),
        SENSORS_MM[6:8],
        _waypoints((1.29, 90), (1.17, 80)),
        SENSORS_MM[8:10],
        _waypoints((1.18, 31), (1.29, 23)),
    ]
)
# One fibre runs through all sensors in order, and leaves along the base of the skin.
FIBRE_WAYPOINTS_MM = np.concatenate(
    [
        _waypoints((1.22, 13.5), (0.89, 14), (0.67, 17)),
        _HALF_OF_THE_LOOPS,
        SENSORS_MM[10:11],
        _mirrored(_HALF_OF_THE_LOOPS),
        _waypoints((2.51, 18), *np.linspace((2.31, 10.5), (0.22, 10), 9)),
    ]
)
