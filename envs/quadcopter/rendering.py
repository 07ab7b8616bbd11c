"""Draws the quadcopter with Pillow, so that it needs no display."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial.transform import Rotation

from safe_shield.envs.quadcopter import room as indoors
from safe_shield.envs.quadcopter.tasks import has_hit

WIDTH, HEIGHT = 480, 360
_ZOOM = 2  # Drawn larger and then reduced, for smooth lines.
_PIXELS_PER_METRE = 80 * _ZOOM
_DRAWN_ARM = 0.4  # Longer than life, so that the attitude is easy to read.
_AGENT, _BACKUP, _CRASH, _GOAL = "#0072b2", "#d55e00", "#222222", "#009e73"
_CAMERA = Rotation.from_euler("zx", [-30, -72], degrees=True).as_matrix()


def draw_frame(
    state: np.ndarray,
    route: np.ndarray,
    goal: np.ndarray,
    seconds: float,
    backup_active: bool,
    room: bool = False,
) -> np.ndarray:
    """Return a (HEIGHT, WIDTH, 3) picture. The camera follows, or shows the whole room."""
    state = np.nan_to_num(state, posinf=0, neginf=0).clip(-1e4, 1e4)
    position = state[:3]
    focus = np.array([position[0], position[1], max(1.5, position[2] - 1.0)])
    focus, scale = (
        (np.array([0, 0, 2.05]), _PIXELS_PER_METRE * 0.62) if room else (focus, _PIXELS_PER_METRE)
    )
    image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
    draw = ImageDraw.Draw(image)

    def line(points: object, colour: str, width: int) -> None:
        seen = (np.asarray(points) - focus) @ _CAMERA.T * scale
        pixels = seen[:, :2] * (1, -1) + (image.width / 2, image.height * 0.52)
        draw.line(pixels.ravel().tolist(), colour, width * _ZOOM, joint="curve")

    def ring(radius: float) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, 25)
        return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])

    x, y = np.round(focus[:2])
    half = int(indoors.HALF_WIDTH) if room else 2
    for offset in range(-half, half + 1):
        line([(x + offset, y - half, 0), (x + offset, y + half, 0)], "#d5d5d5", 1)
        line([(x - half, y + offset, 0), (x + half, y + offset, 0)], "#d5d5d5", 1)
    if room:
        corners, up = (
            half * np.array([(1, 1, 0), (1, -1, 0), (-1, -1, 0), (-1, 1, 0), (1, 1, 0)]),
            np.array([0, 0, indoors.HEIGHT]),
        )
        for edge in (corners, corners + up, *([corner, corner + up] for corner in corners)):
            line(edge, "#999999", 1)
        foot = ring(indoors.PILLAR_RADIUS) + np.array([indoors.PILLAR_X, indoors.PILLAR_Y, 0])
        for edge in (foot, foot + up, *([point, point + up] for point in foot[::2])):
            line(edge, "#8c7b6b", 1)
    shadow = position * (1, 1, 0)
    line([position, shadow], "#bbbbbb", 1)
    line(shadow + ring(0.15), "#999999", 2)
    if len(route) > 1:
        line(route, _GOAL, 1)
    line(goal + ring(0.08), _GOAL, 3)

    colour, label = (_BACKUP, "BACKUP in control") if backup_active else (_AGENT, "AGENT in control")
    if has_hit(state, room):
        colour, label = _CRASH, "CRASHED"
    turn = Rotation.from_euler("xyz", state[3:6])
    for arm in _DRAWN_ARM * np.array([(1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0)]):
        line(position + turn.apply([0 * arm, arm]), colour, 4)
        line(position + turn.apply(arm + ring(0.14) + (0, 0, 0.04)), colour, 2)

    font = ImageFont.load_default(17 * _ZOOM)
    draw.rectangle((0, 0, image.width, 30 * _ZOOM), colour)
    draw.text((10 * _ZOOM, 15 * _ZOOM), label, "white", font, "lm")
    status = f"t = {seconds:.2f} s   z = {position[2]:.2f} m"
    draw.text((image.width - 10 * _ZOOM, 15 * _ZOOM), status, "white", font, "rm")
    return np.array(image.reduce(_ZOOM))
