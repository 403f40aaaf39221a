"""Agents in processes of their own.

Each agent of a decentralized loop runs alone, as a `Controller`, and gets nothing but its own cost
and the shared limit. The first one's meter freezes at 40 s: it says so, and goes to its fallback.
"""

import multiprocessing

import matplotlib.pyplot as plt
import numpy as np

from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Agent, Controller, Gains, decentralized

PERIOD, NAMES = 0.01, ("pump", "fan")


def measure(x):
    return [(x[0] - 2) ** 2, (x[1] - 1) ** 2], [x[0] + x[1] - 1.5]


def serve(controller, line):
    """An agent's whole program: send an input, and wait for its readings."""
    while True:
        line.send(controller.ask())
        if (readings := line.recv()) is None:
            return line.send((controller.history(), controller.health))
        controller.tell(*readings)


if __name__ == "__main__":
    loop = decentralized(
        Plant(measure, n=2, m=1),
        [Agent(name, Box(0, 1), x0=[0.5], constraints=[0]) for name in NAMES],
        probe=SquareProbe([25, 50], amplitude=0.05),
        gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2, washout=0.2),
    )
    lines, workers = [], []
    for name in NAMES:
        near, far = multiprocessing.Pipe()
        agent = Controller.of(loop[name], period=PERIOD, fallback=[0.6])
        workers.append(multiprocessing.Process(target=serve, args=(agent, far), daemon=True))
        workers[-1].start()
        lines.append(near)

    for step in range(8000):
        costs, g = measure(np.concatenate([line.recv() for line in lines]))
        if step * PERIOD < 40:
            meter = costs[0]
        for line, cost in zip(lines, [meter, costs[1]], strict=True):
            line.send((cost, g))

    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
    for name, line, worker, ax in zip(NAMES, lines, workers, axes, strict=True):
        line.recv()
        line.send(None)
        history, health = line.recv()
        worker.join()
        print(f"{name}: {health}")
        history.plot("x_hat", ax=ax)
        ax.set_ylabel(f"{name}'s input")
    figure.savefig("agents_in_processes.png")
