"""Text in a drawing: names as typed, formulas, their sizes and their outlines."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path as FilePath

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.path import Path
from matplotlib.textpath import TextToPath
from matplotlib.transforms import Affine2D

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
    "tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_SHORT = {"lam": "lambda", "eps": "epsilon"}
_ACCENTS = {"hat": "\u0302", "bar": "\u0304", "dot": "\u0307", "tilde": "\u0303"}
_SYMBOL = re.compile(r"([A-Za-z]+?)(?:_(hat|bar|dot|tilde))?(?:_?([0-9]+)|_([A-Za-z0-9]{1,6}))?")
# XML cannot hold these, and no font draws them.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_BUNDLED = ("STIXGeneral.ttf", "DejaVuSans.ttf")
_EM = 100.0  # glyphs are measured at this size, then scaled


@dataclass(frozen=True)
class Text:
    """One line of text. `plain` is what is shown, unless there is a mathtext `formula`."""

    plain: str
    size: float = 9.0
    formula: str | None = None

    @property
    def width(self) -> float:
        return _measure(self.plain, self.formula)[0] * self.size

    @property
    def ascent(self) -> float:
        return _measure(self.plain, self.formula)[1] * self.size

    @property
    def descent(self) -> float:
        return _measure(self.plain, self.formula)[2] * self.size

    @property
    def height(self) -> float:
        return self.ascent + self.descent


def printable(name: str) -> str:
    """The name on one line, with control characters written as escapes."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], name)


def label(name: str, size: float, index: str = "") -> Text:
    """A signal's or port's name: a symbol where it spells one (`x_hat`, `mu_2`), else as typed."""
    match = _SYMBOL.fullmatch(name)
    if match is None:
        return Text(printable(name), size)
    base, accent, digits, suffix = match.groups()
    base = _SHORT.get(base, base)
    if base not in _GREEK and len(base) > 1:
        return Text(name, size)
    plain = _GREEK.get(base, base)
    formula = "\\" + base if base in _GREEK else base
    if accent:
        plain, formula = plain + _ACCENTS[accent], rf"\{accent}{{{formula}}}"
    below = [index] if index else []
    if subscript := digits or suffix:
        plain += "_" + _GREEK.get(subscript, subscript)
        if subscript in _GREEK:
            subscript = "\\" + subscript
        elif len(subscript) > 1:
            subscript = rf"\mathrm{{{subscript}}}"
        below.insert(0, subscript)
    if below:
        formula += "_{" + ",".join(below) + "}"
    return Text(plain, size, formula)


@lru_cache(maxsize=1024)
def outline(formula: str) -> Path:
    """The formula's glyphs at size 1, from the left end of its baseline, y upwards."""
    if re.match(r"\\int[ \\(][^_^]", formula) and not formula.startswith(r"\int\limits"):
        # mathtext has only the small integral sign of running text.
        sign = Affine2D().scale(1.2, 1.6).translate(0, -0.11).transform_path(outline(r"\int"))
        rest = Affine2D().translate(0.9, 0).transform_path(outline(formula[4:]))
        return Path.make_compound_path(sign, rest)
    font = font_manager.FontProperties(fname=_bundled()[0], size=_EM, math_fontfamily="stix")
    vertices, codes = TextToPath().get_text_path(font, f"${formula}$", ismath=True)
    if not len(vertices):
        return Path(np.zeros((1, 2)), [Path.MOVETO])
    points = np.array(vertices, dtype=float) / _EM
    points[:, 0] -= points[np.array(codes) != Path.CLOSEPOLY, 0].min()
    return Path(points, codes)


def plain_outline(plain: str) -> Path | None:
    """The same for text as typed, or None if it needs a font that is not everywhere."""
    pieces, x = [Path(np.zeros((1, 2)), [Path.MOVETO])], 0.0
    for letters, file, width in runs(plain):
        font = font_manager.get_font(file)
        if file not in _bundled() or not all(font.get_char_index(ord(c)) for c in letters):
            return None
        style = font_manager.FontProperties(fname=file, size=_EM)
        vertices, codes = TextToPath().get_text_path(style, letters, ismath=False)
        if len(vertices):
            pieces.append(Path(np.array(vertices, dtype=float) / _EM + (x, 0), codes))
        x += width
    return Path.make_compound_path(*pieces)


def runs(plain: str) -> list[tuple[str, str, float]]:
    """Split text by the font that has its letters: (letters, font file, width at size 1)."""
    pieces: list[tuple[str, str, float]] = []
    for letter in plain:
        file, advance = _glyph(letter)
        if pieces and pieces[-1][1] == file:
            letter, advance = pieces[-1][0] + letter, pieces.pop()[2] + advance
        pieces.append((letter, file, advance))
    return pieces


@lru_cache(maxsize=4096)
def _measure(plain: str, formula: str | None) -> tuple[float, float, float]:
    if formula is None:
        return sum(width for _, _, width in runs(plain)), 0.72, 0.22
    path = outline(formula)
    ink = np.asarray(path.vertices)[path.codes != Path.CLOSEPOLY]
    return float(ink[:, 0].max()), float(ink[:, 1].max()), float(-ink[:, 1].min())


@cache
def _bundled() -> list[str]:
    return [str(FilePath(matplotlib.get_data_path(), "fonts", "ttf", name)) for name in _BUNDLED]


@cache
def _glyph(letter: str) -> tuple[str, float]:
    """The first font with this letter, and its advance.

    A letter outside matplotlib's own fonts counts one em, so that sizes are the same everywhere.
    """
    for file in _bundled():
        font = font_manager.get_font(file)
        if font.get_char_index(ord(letter)):
            font.set_size(_EM, 72)
            scale = 65536 * _EM * getattr(font, "_hinting_factor", 1)
            return file, font.load_char(ord(letter)).linearHoriAdvance / scale
    installed = sorted(
        (entry.style != "normal", entry.weight != 400, entry.fname)
        for entry in font_manager.fontManager.ttflist
        if "LastResort" not in entry.fname and "NonUni" not in entry.fname
    )
    for _, _, file in installed:
        try:
            if font_manager.get_font(file).get_char_index(ord(letter)):
                return file, 1.0
        except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
            continue
    return _bundled()[0], 1.0
