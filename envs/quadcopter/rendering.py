"""Draws the quadcopter with Pillow, so that it needs no display."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.spatial.transform import Rotation

WIDTH, HEIGHT = 480, 360
_ZOOM = 2  # Drawn larger and then reduced, for smooth lines.
_PIXELS_PER_METRE = 80 * _ZOOM
_DRAWN_ARM = 0.4  # Longer than life, so that the attitude is easy to read.
_AGENT, _BACKUP, _CRASH, _GOAL = "#0072b2", "#d55e00", "#222222", "#009e73"
_CAMERA = Rotation.from_euler("zx", [-30, -72], degrees=True).as_matrix()


def draw_frame(
    state: np.ndarray, route: np.ndarray, goal: np.ndarray, seconds: float, backup_active: bool
) -> np.ndarray:
    """Return a (HEIGHT, WIDTH, 3) picture. The camera follows, and a banner says who flies."""
    state = np.nan_to_num(state, posinf=0, neginf=0).clip(-1e4, 1e4)
    position = state[:3]
    focus = np.array([position[0], position[1], max(1.5, position[2] - 1.0)])
    image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
    draw = ImageDraw.Draw(image)

    def line(points: object, colour: str, width: int) -> None:
        seen = (np.asarray(points) - focus) @ _CAMERA.T * _PIXELS_PER_METRE
        pixels = seen[:, :2] * (1, -1) + (image.width / 2, image.height * 0.52)
        draw.line(pixels.ravel().tolist(), colour, width * _ZOOM, joint="curve")

    def ring(radius: float) -> np.ndarray:
        angles = np.linspace(0, 2 * np.pi, 25)
        return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])

    x, y = np.round(focus[:2])
    for offset in range(-2, 3):
        line([(x + offset, y - 2, 0), (x + offset, y + 2, 0)], "#d5d5d5", 1)
        line([(x - 2, y + offset, 0), (x + 2, y + offset, 0)], "#d5d5d5", 1)
    shadow = position * (1, 1, 0)
    line([position, shadow], "#bbbbbb", 1)
    line(shadow + ring(0.15), "#999999", 2)
    if len(route) > 1:
        line(route, _GOAL, 1)
    line(goal + ring(0.08), _GOAL, 3)

    colour, label = (_BACKUP, "BACKUP in control") if backup_active else (_AGENT, "AGENT in control")
    if position[2] <= 0:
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
