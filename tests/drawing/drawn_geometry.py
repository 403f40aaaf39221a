"""Checks on a drawing's geometry, by brute force and without any of the layout's own logic."""

import itertools
from collections import Counter

EPS = 0.01


def bounds(box):
    return box.left, box.right, box.top, box.bottom


def meet(a, b, gap=0.0):
    """Whether two rectangles (left, right, top, bottom) come closer than `gap`."""
    return all(a[k] < b[k + 1] + gap and b[k] < a[k + 1] + gap for k in (0, 2))


def holds(outer, inner):
    return all(outer[k] - EPS <= inner[k] and inner[k + 1] <= outer[k + 1] + EPS for k in (0, 2))


def segments(drawn):
    """(net's index, rectangle of no thickness) for every straight piece of wire."""
    return [
        (n, (min(p[0], q[0]), max(p[0], q[0]), min(p[1], q[1]), max(p[1], q[1])))
        for n, wire in enumerate(drawn.wires)
        for branch in wire.branches
        for p, q in itertools.pairwise(branch)
    ]


def crosses(a, b):
    return any(
        h[0] + 2 < v[0] == v[1] < h[1] - 2 and v[2] + 2 < h[2] == h[3] < v[3] - 2
        for h, v in ((a, b), (b, a))
    )


def crossings(drawn):
    pairs = itertools.combinations(segments(drawn), 2)
    return sum(n != m and meet(a, b) for (n, a), (m, b) in pairs)


def on_edge(point, box):
    spot = (point[0], point[0], point[1], point[1])
    return holds(bounds(box), spot) and not meet(bounds(box), spot, -EPS)


def faults(drawn):
    """Everything that is wrong with a drawing, in words."""
    found = []
    bodies = [(body.part.name or body.part.look.shape, bounds(body.box)) for body in drawn.bodies]
    labels = [(label.text.plain, bounds(label.box), label.inside) for label in drawn.labels]
    wires = segments(drawn)
    frames = [bounds(box) for _, box in drawn.frames]
    borders = [(x, x, f[2], f[3]) for f in frames for x in f[:2]]
    borders += [(f[0], f[1], y, y) for f in frames for y in f[2:]]

    for (p, a), (q, b) in itertools.combinations(bodies, 2):
        if meet(a, b, 3):
            found.append(f"blocks {p} and {q} overlap")
    for (p, a, _), (q, b, _) in itertools.combinations(labels, 2):
        if meet(a, b):
            found.append(f"labels {p} and {q} overlap")
    for text, a, inside in labels:
        for i, (name, b) in enumerate(bodies):
            if not holds(b, a) if i == inside else meet(a, b):
                found.append(f"label {text} is across block {name}")
        if any(meet(a, b, 0.5) for b in [*(b for _, b in wires), *borders]):
            found.append(f"a line runs through label {text}")
    for n, a in wires:
        if a[1] - a[0] > EPS and a[3] - a[2] > EPS:
            found.append(f"net {n} is slanted")
        found += [f"net {n} runs through {name}" for name, b in bodies if meet(a, b, -EPS)]
    for (n, a), (m, b) in itertools.combinations(wires, 2):
        if n != m and meet(a, b, 3) and not crosses(a, b):
            found.append(f"nets {n} and {m} touch")

    for n, wire in enumerate(drawn.wires):
        if not on_edge(wire.branches[0][0], drawn.bodies[wire.net.source[0]].box):
            found.append(f"net {n} does not start at its source")
        reached = Counter(
            i
            for branch in wire.branches
            for i, body in enumerate(drawn.bodies)
            if on_edge(branch[-1], body.box)
        )
        if reached != Counter(part for part, _ in wire.net.sinks):
            found.append(f"net {n} does not end at its sinks")
        for k, ((x, y), *_) in enumerate(wire.branches[1:], 1):
            earlier = (pair for branch in wire.branches[:k] for pair in itertools.pairwise(branch))
            spans = ((*sorted((p[0], q[0])), *sorted((p[1], q[1]))) for p, q in earlier)
            if not any(holds(span, (x, x, y, y)) for span in spans):
                found.append(f"net {n} has a loose branch")

    def around(g):
        return [] if g is None else [g, *around(drawn.frames[g][0].parent)]

    for g, frame in enumerate(frames):
        for body, (name, box) in zip(drawn.bodies, bodies, strict=True):
            if not holds(frame, box) if g in around(body.part.group) else meet(frame, box):
                found.append(f"block {name} is on the wrong side of group {g}")
        for h in range(g):
            if not holds(frames[h], frame) if h in around(g) else meet(frame, frames[h]):
                found.append(f"groups {g} and {h} overlap")
    page = (0, drawn.width, 0, drawn.height)
    everything = [*frames, *(item[1] for item in (*bodies, *labels, *wires))]
    if not all(holds(page, box) for box in everything):
        found.append("something is off the page")
    return found


def smallest_text_at_18_cm(drawn):
    """In points, once the drawing is shrunk to a page, if it has to be."""
    return min(label.text.size for label in drawn.labels) * min(1, 18 / 2.54 * 72 / drawn.width)
