"""A controller for equipment that you run

The program owns the loop: it asks for an input, applies it and tells what it measured. Here the
readings are noisy, arrive two samples late, and one in ten is lost. Half way through, the program
stops and resumes from a file. The dashed lines are the optimum.
"""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ppdzd_blocks.blocks import Box
from ppdzd_blocks.diagrams import Controller

rng = np.random.default_rng(0)
in_transit = deque([(None, None)] * 2)


def equipment(u):
    cost, excess = np.sum((u - [0.9, 0.5]) ** 2), u.sum() - 0.8
    in_transit.append((cost + 1e-3 * rng.normal(), [excess + 1e-3 * rng.normal()]))
    reading = in_transit.popleft()
    return reading if rng.random() > 0.1 else (None, None)


controller = Controller(Box(-1, 1), m=1, x0=[-0.6, -0.3], delay=2)
applied, set_points = [], []
with tempfile.TemporaryDirectory() as folder:
    for k in range(500):
        applied.append(controller.ask())
        set_points.append(controller.x)
        controller.tell(*equipment(applied[-1]))
        if k == 250:
            controller.save(Path(folder) / "controller.json")
            controller = Controller.load(Path(folder) / "controller.json")
print(controller, controller.x)

figure = Figure(figsize=(7, 3), dpi=300, layout="constrained")
ax = figure.subplots()
for i, (best, colour) in enumerate([(0.6, "#0072B2"), (0.2, "#D55E00")]):
    ax.plot(np.array(applied)[:, i], ".", color=colour, ms=2, alpha=0.5)
    ax.plot(np.array(set_points)[:, i], color=colour, drawstyle="steps-post", label=f"$x_{i + 1}$")
    ax.axhline(best, color="0.3", ls="--", lw=0.8)
ax.axvline(250, color="0.6", lw=0.8)
ax.text(254, -0.3, "saved and loaded", color="0.3")
ax.set(xlabel="Sample", ylabel="set point, and inputs applied", xlim=(0, 500))
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="lower right")
figure.savefig("controller.png")
