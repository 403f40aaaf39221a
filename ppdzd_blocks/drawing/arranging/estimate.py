"""What makes an arrangement good, and a cheap estimate of that before any wire is routed."""

from __future__ import annotations

import itertools
from typing import Any

import networkx as nx
import numpy as np

from ppdzd_blocks.drawing.arranging.flow import Flow
from ppdzd_blocks.drawing.geometry import PAGE, WIDEST
from ppdzd_blocks.drawing.sketch import Part

# Costs are in units of about a third of the wire between neighbouring columns.
BEND, CROSSING, SIDE_ENTRY = 7.0, 16.0, 3.0


def too_wide(width: Any) -> Any:
    """The cost of having to shrink to the page: steep once the lettering gets small."""
    return 0.12 * np.maximum(width - PAGE, 0) + 0.5 * np.maximum(width - WIDEST, 0)


def exit_toll(part: Part) -> float:
    """The cost of an output at the top or bottom. In a chain it must save two bends."""
    if part.look.shape != "box" or (part.is_closed and part.kind != "Group"):
        return 99.0
    is_link = part.inputs and len(part.outputs) == 1
    return 1.0 if part.is_hub else 1.5 * BEND if is_link else SIDE_ENTRY


class Estimate:
    """The likely cost of many arrangements at once. A state is (column, row, facing) by part."""

    def __init__(self, graph: nx.DiGraph, flow: Flow) -> None:
        forward = flow.forward
        self.a, self.b = np.array(graph.edges).T
        shapes = [shape for _, shape in graph.nodes(data="shape")]
        main = [u in forward and v in forward for u, v in graph.edges]
        self.weight = np.array([w for _, _, w in graph.edges(data="weight")], dtype=np.float32)
        self.free = np.array([graph.nodes[u]["hub"] for u in self.a])[:, None]
        onward = [flow.onward.has_edge(u, v) for u, v in graph.edges]
        links = {pair for path in flow.paths for pair in itertools.pairwise(path)}
        self.in_path = np.array([edge in links for edge in graph.edges])[:, None]
        self.rightward = self.in_path | [[edge in flow.drives] for edge in graph.edges]
        self.is_strict = bool(links)
        # Off the forward path, a wire may come straight down into a sum.
        self.least = np.where(self.in_path | (not self.is_strict), 1, 0)
        self.high, self.low = np.array(flow.above, dtype=int).reshape(-1, 2).T
        self.onward = (np.array(main) & onward)[:, None]
        self.weight *= np.where(self.onward[:, 0], 1.6, 1)
        aside = [not graph.out_degree(v) and v not in forward for v in self.b]  # such as a scope
        self.weight *= np.where(aside, 0.6, 1)
        spine: dict[int, int | None] = {}  # the loop of main inputs through the first forward part
        link: int | None = forward[0]
        while link is not None and link not in spine:
            spine[link] = graph.nodes[link].get("main")
            link = spine[link]
        self.weight *= np.where([spine.get(v) == u for u, v in graph.edges], 1.25, 1)
        entry = {"circle": 0.0, "end": 0.0, "box": SIDE_ENTRY}
        side = [entry.get(shapes[v], 99.0) for v in self.b]
        for k, (u, v) in enumerate(graph.edges):  # a box takes its main input at the back
            if shapes[v] == "box":
                side[k] += 9 if graph.in_degree(v) == 1 else 3 * (graph.nodes[v].get("main") == u)
        self.exit = np.array([[graph.nodes[u]["exit"]] for u in self.a], dtype=np.float32)
        self.side = np.array(side, dtype=np.float32)[:, None]
        self.pitch = np.array([w for _, w in graph.nodes(data="pitch")], dtype=np.float32)[:, None]
        self.forward, self.anchor = forward, forward[0]
        groups = [group for _, group in graph.nodes(data="group")]
        around = [frames for _, frames in graph.nodes(data="groups")]
        self.groups = [np.array([g in own for own in around]) for g in sorted(set().union(*around))]
        pairs = itertools.combinations(enumerate(self.groups), 2)
        self.apart = [(g, h) for (g, one), (h, other) in pairs if not (one & other).any()]
        loops = [c for c in nx.strongly_connected_components(graph) if len(c) > 1]
        self.inner = sorted(set().union(*loops))
        self.returning = [v for v in self.inner if v not in forward]
        after = set().union(*(nx.descendants(graph, min(loop)) for loop in loops))
        self.ends = sorted(after - set(self.inner))  # what only watches a loop
        feeders = ([f[k] for k in sorted(f)] for _, f in graph.nodes(data="feeders"))
        steps = [pair for order in feeders for pair in itertools.pairwise(order)]
        self.upper, self.lower = np.array(steps, dtype=int).reshape(-1, 2).T
        shared = [any(groups[u] is not None for u in nx.all_neighbors(graph, v)) for v in graph]
        self.bars = (np.array([s == "bar" for s in shapes]) & shared)[:, None]
        self.earlier = np.tri(len(graph), k=-1, dtype=bool)[:, :, None]

    def __call__(
        self, state: np.ndarray, stretch: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Costs, the share of them that is convention, and the numbers of broken rules.

        `stretch` is the drawn width over the sum of the columns', which spacing interlocks.
        """
        column, row, facing = state
        a, b = self.a, self.b
        dx, dy = column[b] - column[a], row[b] - row[a]
        # Every part, seen from both ends of every edge.
        xa, ya = column[None] - column[a][:, None], row[None] - row[a][:, None]
        xb, yb = xa - dx[:, None], ya - dy[:, None]
        between_x, between_y = xa * xb < 0, ya * yb < 0
        row_a, row_b = ((between_x & (y == 0)).any(1) for y in (ya, yb))
        column_a, column_b = ((between_y & (x == 0)).any(1) for x in (xa, xb))
        corner_a, corner_b = ((xa == 0) & (yb == 0)).any(1), ((xb == 0) & (ya == 0)).any(1)

        into = facing[b]
        out = np.where(self.free, np.where(dx == 0, -into, np.sign(dx)), facing[a])
        ahead, level, turn = dx * out > 0, dy == 0, out != into
        onward = np.where(row_a & row_b, np.int8(4), np.int8(2) * ~level)
        around = np.where(level | np.where(ahead, row_a, row_b), np.int8(4), np.int8(2))
        bends = np.where(turn, around, np.where(ahead, onward, np.int8(4)))
        wires = bends * np.float32(BEND)
        elbow = ahead & ~level & ~(row_a | corner_b | column_b)
        entry = np.where(elbow, np.float32(BEND), np.float32(3 * BEND))
        drop = (dx == 0) & ~column_a & (self.exit + self.side < 3 * BEND)
        entry = np.where(drop, np.minimum(entry, self.exit), entry)
        wires = np.minimum(wires, entry + self.side)
        hook = (dx * into > 0) & ~level & ~(column_a | corner_a | row_b)
        wires = np.where(hook, np.minimum(wires, self.exit + np.float32(BEND)), wires)
        wires += np.float32(3) * np.abs(dx) + np.float32(3) * np.abs(dy)
        cost = (self.weight[:, None] * wires).sum(0, dtype=np.float64)

        side = np.sign(dx[:, None] * ya - dy[:, None] * xa).astype(np.int8)
        splits = side[:, a] * side[:, b] < 0
        cost += CROSSING / 2 * (splits & splits.transpose(1, 0, 2)).sum((0, 1), dtype=np.int16)

        # The main path runs rightwards and signals circulate clockwise, so feedback returns below.
        against = 8 * (turn & ~self.free & (dy * out < 0)) + 12 * (self.onward & (dx < self.least))
        against += 6 * (self.onward & ~level) * (self.in_path | (not self.is_strict))
        against += 11 * ~(ahead | turn | self.free | drop)
        taste = (self.weight[:, None] * against).sum(0)

        same_column = column[:, None] == column[None]
        faults = (same_column & (row[:, None] == row[None]) & self.earlier).sum((0, 1))
        boxes = []
        for inside in self.groups:
            box = column[inside].min(0), column[inside].max(0), row[inside].min(0)
            boxes.append((*box, row[inside].max(0)))
            left, right, top, bottom = boxes[-1]
            within = (column[~inside] >= left) & (column[~inside] <= right)
            faults += (within & (row[~inside] >= top) & (row[~inside] <= bottom)).sum(0)
            taste += 20 * (within & self.bars[~inside]).sum(0)
            taste += 0.5 * (right - left + 1) * (bottom - top + 1)
        for p, q in ((boxes[g], boxes[h]) for g, h in self.apart):
            share_rows = (p[2] <= q[3]) & (q[2] <= p[3])
            faults += share_rows & (p[0] <= q[1]) & (q[0] <= p[1])
            taste += 4 * share_rows
        faults += (facing[self.forward] < 0).sum(0)
        faults += (self.rightward & (dx < 1)).sum(0)
        taste += 30 * (self.in_path & ~level).sum(0) + 30 * (row[self.high] >= row[self.low]).sum(0)

        mirrored = facing < 0
        taste += 1.5 * mirrored.sum(0) + 14 * (mirrored & (row == row[self.anchor])).sum(0)
        taste += 6 * (row[self.upper] > row[self.lower]).sum(0)  # a bar's inputs, in order
        taste += 10 * mirrored[self.ends].sum(0)
        if self.is_strict:
            taste += 25 * (row[self.returning] <= row[self.anchor]).sum(0)
        else:
            taste += 9 * (row[self.inner] < row[self.anchor]).sum(0)
        width = ((same_column * self.pitch[None]).max(1) / same_column.sum(1)).sum(0)
        taste += 0.6 * too_wide(np.round(stretch * width))
        cost += 7 * np.ptp(row, axis=0)
        return np.round(cost + taste, 2), taste, faults
