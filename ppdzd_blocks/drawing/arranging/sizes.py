"""How much room a block's contents and a wire's labels need, in points."""

from __future__ import annotations

from dataclasses import dataclass

from ppdzd_blocks.drawing.faces import Look
from ppdzd_blocks.drawing.lettering import Text
from ppdzd_blocks.drawing.sketch import Net

CURVE = 24.0, 14.0
CLEAR = 6.0, 9.0  # beside and above a block
PITCH = 13.0  # between the ports on one side
LEADING = 9.0  # from one line of a caption to the next
PILE = 6.0  # how far the sheets behind a repeated group stick out
SHEETS = 3.0  # and those behind a repeated block, within its own outline
SLASH = 3.0  # half the height of the stroke across a vector wire
_FIXED = {"circle": (17.0, 17.0), "bar": (3.5, 26.0), "end": (0.5, 0.5), "open": (4.0, 4.0)}
Side = tuple[int, int]  # axis, and sign outwards


@dataclass(frozen=True)
class Tag:
    """The room for a net's name and width: along its wire, and to either side of it."""

    length: float
    before: float
    after: float


def lines(texts: tuple[Text, ...]) -> tuple[float, float]:
    """The width and height of a caption."""
    return max(text.width for text in texts), LEADING * (len(texts) - 1) + texts[-1].height


def tag(net: Net, axis: int) -> Tag:
    """The name goes above a horizontal wire or right of a vertical one; the width, opposite."""
    name, width = net.label, net.width
    clear = 1.5 + (SLASH if width else 1.0)
    if axis == 0:
        length = max(name.width if name else 0, max(width.width, 5) if width else 0)
        above = clear + name.height + 2 if name else 0
        return Tag(length, above, SLASH + 1.5 + width.height if width else 0)
    length = max(name.height if name else 0, width.height if width else 0)
    left = clear + width.width + 1 if width else 0
    return Tag(length, left, clear + name.width + 1.5 if name else 0)


def body(
    look: Look, marks: dict[Side, list[Text]]
) -> tuple[tuple[float, float], dict[Side, float]]:
    """A block's least width and height, and how much of each side its ports' names take."""
    inset = {
        (axis, sign): max(
            ((mark.height if axis else mark.width) + 1.5 for mark in marks.get((axis, sign), ())),
            default=0.0,
        )
        for axis in (0, 1)
        for sign in (-1, 1)
    }
    if look.shape in _FIXED:
        return _FIXED[look.shape], inset
    face = look.face
    width, height = (face.width, face.height) if isinstance(face, Text) else CURVE
    if look.shape == "tap":
        return (width + 7, max(height + 4, 13)), inset
    if look.shape == "port":
        return (max(width + 11, 20), max(height + 4, 14)), inset
    if look.shape == "gain":  # the text's far corners stay inside the slopes
        tall = max(24.0, height + 14, 0.75 * width + 8)
        return (max(24.0, (width + 5) * tall / (tall - height - 1)), tall), inset
    width = max(width + 12 + inset[0, -1] + inset[0, 1], 38)
    height = max(height + 9 + inset[1, -1] + inset[1, 1], 32)
    return (width, height), inset
