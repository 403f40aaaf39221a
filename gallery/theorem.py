"""The stability theorem, made visible.

P-PDZD, which only measures, approaches P-PDGD, which knows the gradients, as its three small
parameters fall. Here eps_g = 0.4 c, eps_a = 0.2 c and eps_omega = 0.1 c^3 for a scale c.
"""

import numba
import numpy as np
from matplotlib.figure import Figure

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized, model_based


@numba.njit
def measure(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, x[0] + x[1] - 1.5


def gradient(x):
    return 2 * (x - [2, 1]), [[1, 1]]


def path(build, eps_g=1.0, dt=None, **options):
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=eps_g)
    loop = build(Plant(measure, n=2, m=1), Box(0, 1), gains=gains, x0=[0.5, 0.5], **options)
    run = pz.simulate(loop, T=times[-1], dt=dt)
    z = np.hstack([run["x"], run["lambda"]])
    return loop, np.array([np.interp(times, run.t, channel) for channel in z.T])


times, scales = np.linspace(0, 12, 2401), 0.5 ** np.arange(5)
loop, exact = path(model_based, gradient=gradient, dt=0.0005)
figure = Figure((9, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3)
for ax in (left, middle):
    ax.set_prop_cycle(color=["#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00"])
largest = []
for c in scales:
    probe = SquareProbe(np.array([1, 2]) / (0.1 * c**3), amplitude=0.2 * c)
    _, z = path(centralized, eps_g=0.4 * c, probe=probe)
    distance = np.linalg.norm(z - exact, axis=0)
    largest.append(distance.max())
    left.plot(times, z[2], linewidth=1, label=f"c = {c:g}")
    middle.semilogy(times, distance, linewidth=1)
left.plot(times, exact[2], "k--", linewidth=1, label="P-PDGD")
scaling = r"$\varepsilon_g = 0.4c,\ \varepsilon_a = 0.2c,\ \varepsilon_\omega = 0.1c^3$"
figure.legend(title=scaling, frameon=False, ncols=6, loc="outside upper center")
left.set(xlabel="Time (s)", ylabel=r"multiplier $\lambda$")
middle.set(xlabel="Time (s)", ylabel=r"distance of $(x, \lambda)$ from P-PDGD's", ylim=(3e-3, 2))
right.loglog(scales, largest, "ko-", linewidth=1, markersize=4)
right.set(xlabel="scale c", ylabel="largest distance", ylim=(3e-3, 2))
right.set_xticks(scales, ["1", "1/2", "1/4", "1/8", "1/16"])
right.set_xticks([], minor=True)
print("largest distances:", np.round(largest, 3))
figure.savefig("theorem.png", dpi=200)
loop.export("theorem-diagram.svg")
