"""The drawing's style: from geometry to the strokes and lettering that every format shares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ppdzd_blocks.drawing.arranging import sizes
from ppdzd_blocks.drawing.geometry import Body, Geometry, Point, Rectangle, Wire

INK = "#1a1a1a"
TEXT_COLOURS = {"caption": "#4a4a4a", "port": "#4a4a4a", "width": "#4a4a4a", "title": "#2b4a6b"}
_FILL, _SOURCE_FILL, _PLANT_FILL = "#ffffff", "#fdf3dc", "#dce9f6"
_GROUP_FILL, _GROUP_EDGE, _CLOSED_FILL = "#f5f7fa", "#7d8fa3", "#eceff3"
_HEAD = 5.6, 2.2  # an arrowhead's length and half width


@dataclass(frozen=True)
class Shape:
    """A polyline; a polygon if it has a fill; a circle if it has one point and a radius."""

    points: list[Point]
    stroke: str | None = INK
    fill: str | None = None
    weight: float = 0.8
    radius: float = 0.0
    title: str | None = None


def shapes(geometry: Geometry) -> Iterator[Shape]:
    """Everything but the labels, from back to front."""
    for group, box in geometry.frames:
        for shift in (sizes.PILE, sizes.PILE / 2, 0) if group.count > 1 else (0,):
            corners = [(x + shift, y - shift) for x, y in _corners(box)]
            yield Shape(corners, _GROUP_EDGE, _GROUP_FILL, 0.6)
    for wire in geometry.wires:
        yield from _wire(wire)
    for body in geometry.bodies:
        yield from _body(body)


def _corners(box: Rectangle) -> list[Point]:
    top, bottom = box.top, box.bottom
    return [(box.left, top), (box.right, top), (box.right, bottom), (box.left, bottom)]


def _sheet(box: Rectangle, shift: float, depth: float) -> Rectangle:
    """One sheet of a pile that fills `box`, `shift` behind the front one."""
    back = depth - shift
    return Rectangle(box.left + shift, box.right - back, box.top + back, box.bottom - shift)


def _rounded(box: Rectangle) -> list[Point]:
    radius, y = (box.bottom - box.top) / 2, box.centre[1]
    turn = [(math.sin(k * math.pi / 12), math.cos(k * math.pi / 12)) for k in range(13)]
    ends = ((box.right - radius, radius), (box.left + radius, -radius))
    return [(x + r * u, y - r * v) for x, r in ends for u, v in turn]


def _wire(wire: Wire) -> Iterator[Shape]:
    weight = 1.8 if wire.net.is_bus else 0.7 if wire.net.width is None else 1.0
    length, half = _HEAD[0], _HEAD[1] + wire.net.is_bus
    for number, branch in enumerate(wire.branches):
        (x0, y0), (x, y) = branch[-2:]
        distance = math.hypot(x - x0, y - y0)
        u, v = (x - x0) / distance, (y - y0) / distance
        x, y = x - 0.3 * u, y - 0.3 * v
        back_x, back_y = x - length * u, y - length * v
        yield Shape([*branch[:-1], (back_x + u, back_y + v)], weight=weight)
        barbs = [(back_x + side * v, back_y - side * u) for side in (half, -half)]
        yield Shape([(x, y), *barbs], None, INK)
        if number:
            yield Shape([branch[0]], None, INK, radius=1.9 + wire.net.is_bus)
    if wire.slash is not None:
        (x, y), (start, then) = wire.slash, wire.branches[0][:2]
        dx, dy = (1.8, sizes.SLASH) if start[1] == then[1] else (sizes.SLASH, 1.8)
        yield Shape([(x - dx, y + dy), (x + dx, y - dy)], weight=0.6)


def _body(body: Body) -> Iterator[Shape]:
    part, box = body.part, body.box
    shape, title = part.look.shape, part.name or None
    if shape in ("circle", "open"):
        yield Shape([box.centre], INK, _FILL, radius=(box.right - box.left) / 2, title=title)
    elif shape == "gain":
        back, tip = (box.left, box.right)[:: body.facing]
        corners = [(back, box.top), (tip, box.centre[1]), (back, box.bottom)]
        yield Shape(corners, INK, _FILL, title=title)
    elif shape == "bar":
        yield Shape(_corners(box), None, INK, title=title)
    elif shape == "port":
        yield Shape(_rounded(box), INK, _FILL, 0.6, title=part.title)
    elif shape != "end":
        fill = _CLOSED_FILL if part.is_closed else _FILL if part.inputs else _SOURCE_FILL
        fill = _PLANT_FILL if part.is_plant else fill
        weight = 0.6 if shape == "tap" else 1.4 if part.is_closed else 0.8
        depth = sizes.SHEETS * (part.is_pile and shape == "box")
        for shift in (depth, depth / 2) if depth else ():
            yield Shape(_corners(_sheet(box, shift, depth)), INK, fill, 0.5)
        yield Shape(_corners(_sheet(box, 0, depth)), INK, fill, weight, title=title)
    if isinstance(part.look.face, tuple):
        (x, y), (width, height) = body.face.centre, sizes.CURVE
        yield Shape([(x + (u - 0.5) * width, y - (v - 0.5) * height) for u, v in part.look.face])
