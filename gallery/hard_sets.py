"""Hard sets

One loop steers six inputs in the product of a ball, a polytope and an inverter's set, toward a
target that lies outside each. The set point slides along the shrunken set, whose distance from the
true boundary is the dither's box. The plant's inputs reach the boundary and never cross it.
"""

import numpy as np
from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Ball, CodeProbe, InverterSet, Plant, Polytope, ProductSet, Washout
from ppdzd_blocks.diagrams import Gains, centralized

AMPLITUDE = 0.1
sets = {
    "Ball": Ball([0, 0], 1),
    "Polytope": Polytope([[1, 2], [3, 1], [-1, 0], [0, -1], [-1, 1]], [1.2, 2, 1, 0.9, 1.4]),
    "InverterSet": InverterSet(1, p_min=0, p_max=0.8),
}
target = np.array([1.2, 1.0, 1.1, 1.0, 1.3, 1.1])

loop = centralized(
    Plant(lambda x: np.sum((x - target) ** 2), n=6, m=0),
    ProductSet(*sets.values()),
    probe=CodeProbe(6, period=0.001, amplitude=AMPLITUDE),
    gains=Gains(k_x=0.15, k_lambda=1, alpha_x=1, alpha_lambda=1, eps_g=0.2),
    x0=[0.45, -0.65, -0.8, 0.2, 0.3, -0.75],
    projection="discontinuous",
)
loop.insert("f", Washout(0.1), "washout")
run = pz.simulate(loop, T=20, points="all")
loop.export("hard_sets-diagram.svg")


def outline(hard_set):
    angles = np.linspace(0, 2 * np.pi, 361)
    return np.array([hard_set.nearest([99 * np.cos(a), 99 * np.sin(a)]) for a in angles]).T


figure = Figure(figsize=(7.2, 3.0), layout="constrained")
for i, (ax, name) in enumerate(zip(figure.subplots(1, 3, sharey=True), sets, strict=True)):
    own = slice(2 * i, 2 * i + 2)
    x, inputs = run["x"][:, own].T, run["x_hat"][::7, own].T
    ax.fill(*outline(sets[name]), facecolor="0.95", edgecolor="k", lw=1, label="hard set")
    ax.plot(*outline(sets[name].shrink([AMPLITUDE] * 2)), "k--", lw=0.7, label="shrunken set")
    ax.plot(*inputs, ".", color="#E69F00", ms=1.2, label="plant's inputs")
    ax.plot(*x, color="#0072B2", lw=1.6, marker="o", ms=4, markevery=[-1], label="set point")
    ax.plot(*target[own], "kx", ms=5, label="free optimum")
    ax.set(aspect="equal", xlim=(-1.2, 1.5), ylim=(-1.2, 1.3), yticks=[-1, 0, 1])
    ax.set(xlabel=f"$x_{2 * i + 1}$", ylabel=f"$x_{2 * i + 2}$")
    ax.set_title(name, fontsize=10)
legend = figure.legend(
    *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9
)
legend.legend_handles[2].set_markersize(6)
figure.savefig("hard_sets.png", dpi=200)
