"""The voltage loop beside a hand-written numba loop with the same power flow, and beside bdsim."""

import numba
import numpy as np
from timing import best_of, table

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, SquareProbe, power_flow
from ppdzd_blocks.diagrams import Gains, voltage_control

DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
FREQUENCIES = np.array([108.0, 168, 228, 288, 348, 408, 468])
SECONDS = 300


@numba.njit(error_model="numpy")
def by_hand(seconds, copies, lengths, waves, network, p, load, devices, meters):
    """With one copy of the multipliers it is the centralized loop, and with 7 the decentralized."""
    q, squared, work = load.copy(), np.zeros(p.size), np.zeros(power_flow.WORK * p.size)
    x, xi, f, g = np.zeros(7), np.zeros(7), np.zeros(copies), np.zeros(12)
    lam, mu = np.zeros((copies, 12)), np.zeros((copies, 12))
    for _ in range(seconds):
        for k in range(lengths.size):
            dt = lengths[k]
            f[:] = 0.0
            for i in range(7):
                x_hat = x[i] + 0.025 * waves[k, i]
                q[devices[i]] = load[devices[i]] - x_hat
                f[min(i, copies - 1)] += 0.1 * x_hat * x_hat
            power_flow.solve(network, p, q, squared, work)
            for j in range(6):
                v = np.sqrt(squared[meters[j]])
                g[j], g[6 + j] = 0.95 - v, v - 1.05
            for c in range(copies):
                weighed = 0.0
                for j in range(12):
                    weighed += lam[c, j] * g[j]
                    value = lam[c, j] + dt * 10 * (max(lam[c, j] + 60 * mu[c, j], 0.0) - lam[c, j])
                    lam[c, j] = value if value > 1e-200 else 0.0
                    mu[c, j] += dt * 40 * (g[j] - mu[c, j])
                f[c] += weighed
            for i in range(7):
                x[i] += dt * 50 * (min(max(x[i] - 0.05 * xi[i], -1.975), 2.475) - x[i])
                xi[i] += dt * 40 * (f[min(i, copies - 1)] * 40 * waves[k, i] - xi[i])
    return x


def measure():
    feeder = Feeder.baran_wu_69()
    options = {
        "capacity": (-2, 2.5),
        "probe": SquareProbe(FREQUENCIES, 0.025),
        "gains": Gains(k_x=50, k_lambda=10, alpha_x=0.05, alpha_lambda=60, eps_g=0.025),
    }
    loop = voltage_control(feeder, DEVICES, MONITORED, **options)
    agents = voltage_control(feeder, DEVICES, MONITORED, decentralized=True, **options)
    edges = np.unique(np.concatenate([np.arange(2 * f + 1) / (2 * f) for f in FREQUENCIES]))
    lengths = np.diff(edges)
    waves = np.where(np.outer(edges[:-1] + lengths / 2, FREQUENCIES) % 1 < 0.5, 1.0, -1.0)
    places = [np.array([feeder._locate(b, "bus") for b in some]) for some in (DEVICES, MONITORED)]

    def hand(copies, seconds=SECONDS):
        return by_hand(seconds, copies, lengths, waves, feeder._network, *feeder._demand(), *places)

    def ours(diagram, seconds=SECONDS, **settings):
        return pz.simulate(diagram, seconds, progress=False, **settings)["x"][-1]

    for engine in ("compiled", "bdsim"):
        np.testing.assert_allclose(ours(loop, 1, engine=engine), hand(1, 1), atol=1e-9)
    np.testing.assert_allclose(ours(agents, 1), hand(7, 1), atol=1e-9)
    for diagram in (loop, agents):
        ours(diagram, 600)  # long enough to be fused
    steps = SECONDS * lengths.size
    times = best_of(
        {
            "hand-written numba, centralized": (lambda: hand(1), steps),
            "ppdzd-blocks, centralized": (lambda: ours(loop), steps),
            "hand-written numba, decentralized": (lambda: hand(7), steps),
            "ppdzd-blocks, decentralized": (lambda: ours(agents), steps),
            "bdsim's interpreter, centralized": (
                lambda: ours(loop, 0.5, engine="bdsim"),
                lengths.size / 2,
            ),
        }
    )
    bases = {name: times[f"hand-written numba, {name.split(', ')[1]}"] for name in times}
    rows = [(name, f"{t * 1e6:.2f}", f"{t / bases[name]:.2f}") for name, t in times.items()]
    return table(["Loop", "µs per step", "Times the same loop by hand"], rows)


if __name__ == "__main__":
    print(measure())
