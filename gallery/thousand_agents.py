"""A thousand agents.

Agents in a ring each share a constraint with their two neighbours. Those with no constraint in
common share a probe channel, so two frequencies serve them all. The optimum is from SciPy.
"""

import numba
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.optimize import minimize

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe, share_channels
from ppdzd_blocks.diagrams import Agent, Gains, decentralized

N, AMPLITUDE = 1000, 0.05
wishes = np.random.default_rng(0).uniform(0.3, 1.0, N)


@numba.njit
def measure(x):
    return (x - wishes) ** 2, x + np.roll(x, -1) - 1


constraints = [[(i - 1) % N, i] for i in range(N)]
agents = [
    Agent(f"agent{i}", Box(0, 1), 0.1, constraints[i], channels=channels)
    for i, channels in enumerate(share_channels(constraints))
]
loop = decentralized(
    Plant(measure, n=N, m=N),
    agents,
    probe=SquareProbe([50, 100], AMPLITUDE),
    gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2),
)
run = pz.simulate(loop, T=80, record=["x"], points=400)

# The optimum, by way of the dual problem, which has only bounds.
A = sparse.eye(N) + sparse.eye(N, k=1) + sparse.eye(N, k=1 - N)


def best_reply(lam):
    return np.clip(wishes - A.T @ lam / 2, AMPLITUDE, 1 - AMPLITUDE)


def dual(lam):
    x = best_reply(lam)
    return -np.sum((x - wishes) ** 2) - lam @ (A @ x - 1), 1 - A @ x


best = best_reply(minimize(dual, np.zeros(N), jac=True, bounds=[(0, None)] * N, tol=1e-14).x)
error = np.abs(run.means("x") - best)

figure = Figure(figsize=(7.5, 2.8), dpi=200, layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(run.t, run["x"], color="#0072B2", linewidth=0.3, alpha=0.15)
left.set(xlabel="Time (s)", ylabel="x of every agent", xlim=(0, 20))
right.semilogy(run.t, error.max(axis=1), color="#D55E00", label="worst agent")
right.semilogy(run.t, np.median(error, axis=1), color="#0072B2", label="median agent")
right.set(xlabel="Time (s)", ylabel="distance from the optimum", xlim=(0, 80))
right.legend(frameon=False)
figure.savefig("thousand_agents.png")
loop.export("thousand_agents-diagram.svg")
