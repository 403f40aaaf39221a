"""Self-tuning against COBYLA and COBYQA

The 69-node voltage problem, solved from measurements alone. Without noise SciPy's solvers win: they
find the optimum in under 30 measurements, three to four times sooner, and so spend less time beyond
the voltage limit. But they stop there, and they take every reading at its word, so the paper's
noise defeats them. The loop averages it out, over 10,000 measurements to their 50 to 200. The bars
are medians of five seeds; the loop's violation is too small to show.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint, minimize

from ppdzd_blocks.blocks import Box, Feeder
from ppdzd_blocks.diagrams import Controller

FEEDER = Feeder.baran_wu_69()
DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
SIGMAS = [0.001, 0.01, 0.1, 0.5]


def truth(q):
    v = FEEDER.voltages(q=dict(zip(DEVICES, q, strict=True)))
    return 0.1 * q @ q, np.array([v[bus] for bus in MONITORED])


def solve(method, sigma=0.0, seed=0, budget=10_000):
    """The method's answer, and every input that it tried."""
    rng, tried, readings = np.random.default_rng(seed), [], {}

    def measure(q):
        tried.append(q.copy())
        cost, v = truth(q)
        return cost, v + (v - 1) * sigma * rng.normal(size=6)

    if method == "self-tuning":
        controller = Controller(Box(-2, 2.5), m=6, x0=np.zeros(7), limits=(0.95, 1.05))
        for _ in range(budget):
            controller.tell(*measure(controller.ask()))
        return controller.x, tried

    def once(q):  # SciPy asks for the cost and the constraints apart: that is one measurement
        if q.tobytes() not in readings:
            readings[q.tobytes()] = measure(q)
        return readings[q.tobytes()]

    answer = minimize(
        lambda q: once(q)[0],
        np.zeros(7),
        method=method,
        bounds=[(-2, 2.5)] * 7,
        constraints=NonlinearConstraint(lambda q: 100 * once(q)[1], 95, 105),
        options={"maxiter": budget},
    )
    return answer.x, tried


def score(q):
    """The cost's error in percent, and the true violation in p.u."""
    cost, v = truth(q)
    return 100 * abs(cost / BEST - 1), max(0, 0.95 - v.min(), v.max() - 1.05)


BEST = truth(solve("SLSQP")[0])[0]
figure = Figure(figsize=(7, 5), dpi=300, layout="constrained")
axes = figure.subplots(2, 2)
colours = {"self-tuning": "#0072B2", "COBYLA": "#D55E00", "COBYQA": "#009E73"}
for i, (method, colour) in enumerate(colours.items()):
    tried = np.array(solve(method, budget=400)[1])
    error, violation = np.transpose([score(q) for q in tried])
    good = (error <= 1) & (violation <= 1e-4)
    print(
        f"{method}: first good at measurement {good.argmax() + 1}, always from "
        f"{np.flatnonzero(~good)[-1] + 2}; summed violation {violation.sum():.2f} p.u., worst "
        f"{violation.max():.3f}; {np.any((tried < -2) | (tried > 2.5), axis=1).sum()} out of range"
    )
    runs = [[solve(method, sigma, seed) for seed in range(5)] for sigma in SIGMAS]
    noisy = np.median([[score(q) for q, _ in seeds] for seeds in runs], axis=1)
    for sigma, seeds, (off, over) in zip(SIGMAS, runs, noisy, strict=True):
        used = np.median([len(inputs) for _, inputs in seeds])
        print(f"  sigma {sigma}: error {off:.2g}%, violation {over:.2g} p.u., {used:.0f} measured")
    for row, (clean, bars) in enumerate(zip((error, violation), noisy.T, strict=True)):
        axes[row, 0].plot(1 + np.arange(clean.size), clean, color=colour, lw=1.2, label=method)
        axes[row, 1].bar(np.arange(4) + 0.27 * (i - 1), bars, 0.25, color=colour)

axes[0, 0].set(title="No noise: each input tried", ylabel="cost error (%)", xlim=(0, 120))
axes[0, 0].set(yscale="log", ylim=(1e-2, 1e3))
axes[0, 0].legend(frameon=False, fontsize=8)
axes[0, 1].set(title="With noise: the answer", yscale="log", ylim=(1e-2, 1e3))
axes[1, 0].set(xlabel="Measurements", ylabel="violation (p.u.)", xlim=(0, 120), ylim=(0, 0.06))
axes[1, 1].set(xlabel=r"Noise $\sigma$", ylim=(0, 0.06))
for ax in axes[:, 1]:
    ax.set_xticks(range(4), map(str, SIGMAS))
for ax in axes.flat:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("versus_scipy.png")
