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
def by_hand(seconds, lengths, waves, network, p, load, devices, meters):
    q, squared, work = load.copy(), np.zeros(p.size), np.zeros(power_flow.WORK * p.size)
    x, xi, lam, mu, g = np.zeros(7), np.zeros(7), np.zeros(12), np.zeros(12), np.zeros(12)
    for _ in range(seconds):
        for k in range(lengths.size):
            dt, f = lengths[k], 0.0
            for i in range(7):
                x_hat = x[i] + 0.025 * waves[k, i]
                q[devices[i]] = load[devices[i]] - x_hat
                f += 0.1 * x_hat * x_hat
            power_flow.solve(network, p, q, squared, work)
            for j in range(6):
                v = np.sqrt(squared[meters[j]])
                g[j], g[6 + j] = 0.95 - v, v - 1.05
            for j in range(12):
                f += lam[j] * g[j]
                value = lam[j] + dt * 10 * (max(lam[j] + 60 * mu[j], 0.0) - lam[j])
                lam[j] = value if value > 1e-200 else 0.0
                mu[j] += dt * 40 * (g[j] - mu[j])
            for i in range(7):
                x[i] += dt * 50 * (min(max(x[i] - 0.05 * xi[i], -1.975), 2.475) - x[i])
                xi[i] += dt * 40 * (f * 40 * waves[k, i] - xi[i])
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

    def hand(seconds=SECONDS):
        return by_hand(seconds, lengths, waves, feeder._network, *feeder._demand(), *places)

    def ours(diagram, seconds=SECONDS, **settings):
        return pz.simulate(diagram, seconds, progress=False, **settings)["x"][-1]

    for engine in ("compiled", "bdsim"):
        np.testing.assert_allclose(ours(loop, 1, engine=engine), hand(1), atol=1e-9)
    for diagram in (loop, agents):
        ours(diagram, 600)  # long enough to be fused
    steps = SECONDS * lengths.size
    times = best_of(
        {
            "hand-written numba, centralized": (hand, steps),
            "ppdzd-blocks, centralized": (lambda: ours(loop), steps),
            "ppdzd-blocks, decentralized": (lambda: ours(agents), steps),
            "bdsim's interpreter": (lambda: ours(loop, 0.5, engine="bdsim"), lengths.size / 2),
        }
    )
    base = next(iter(times.values()))
    rows = [(name, f"{t * 1e6:.2f}", f"{t / base:.2f}") for name, t in times.items()]
    return table(["Loop", "µs per step", "Ratio"], rows)


if __name__ == "__main__":
    print(measure())
