"""How time and memory grow with agents, with the length of a run, with cores and with cases."""

import resource
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numba
import numpy as np
import peers
from timing import best_of, table

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, LowPass, Plant, SquareProbe
from ppdzd_blocks.diagrams import Agent, Gains, decentralized
from ppdzd_blocks.engine.jit.linking import optimise_all

CASES = (1_000, 10_000)
UNIT = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss, in bytes


@numba.njit
def ring(x):
    f, g = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        f[i] = (x[i] - 1) ** 2
        g[i] = x[i] + x[(i + 1) % x.size] - 1
    return f, g


def team(n):
    agents = [Agent(f"a{i}", Box(0, 1), 0.2, [(i - 1) % n, i], channels=[i % 2]) for i in range(n)]
    gains = Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2)
    return decentralized(Plant(ring, n, n), agents, probe=SquareProbe([50, 100], 0.05), gains=gains)


def peak(loop, T):
    tracemalloc.start()
    pz.simulate(loop, T, record=["x"], points=200, progress=False)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def agents():
    rows = []
    for n in (100, 1000):
        (built,) = best_of({n: (lambda n=n: team(n).validate(), 1)}, rounds=3).values()
        loop = team(n)
        lengths = (20_000 / n, 200_000 / n)
        jobs = {
            T: (lambda T=T, loop=loop: pz.simulate(loop, T, record=["x"], points=200), 1)
            for T in lengths
        }
        short, long = best_of(jobs, rounds=3).values()
        each = (long - short) / (200 * (lengths[1] - lengths[0]) * n)
        memory = f"{peak(loop, 20):.1f}, {peak(loop, 200):.1f}"
        rows.append((n, len(loop), f"{built:.2f}", f"{each * 1e9:.0f}", memory))
    heading = ["Agents", "Blocks", "Build and schedule, s", "ns per agent and step"]
    return table([*heading, "Peak MB at T = 20, 200"], rows)


def sweeps():
    measure = peers.compiled_measure()

    def run(executor):
        pz.sweep(lambda: peers.diagram(measure), [{}] * 8, 100, executor=executor, progress=False)

    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        times = best_of({1: (lambda: run(one), 1), 2: (lambda: run(two), 1)}, rounds=5)
    rows = [(n, f"{t:.2f}", f"{times[1] / t:.2f}") for n, t in times.items()]
    return table(["Threads", "Seconds", "Speed-up"], rows)


def lag(tau):
    d = pz.Diagram()
    d.CONSTANT([1.0] * 40) >> d.add(LowPass(tau), "y")
    return d


def own_peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * UNIT / 1e6


def sweep_peak(cases, where):
    """In MB, over this process and the workers. A result is 500 rows of 40 channels: 0.6 MB."""
    with ExitStack() as stack:
        client = None
        if where == "Dask":
            from dask.distributed import Client, LocalCluster

            cluster = LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        listed = [{"tau": 1 + i / cases} for i in range(cases)]
        ends = pz.sweep(
            lag,
            listed,
            5,
            dt=1e-2,
            executor=client,
            summary=lambda run: run["y"][-1, 0],
            progress=False,
        )
        assert all(0.9 < end < 1 for end in ends)
        optimise_all()
        return own_peak() + (sum(client.run(own_peak).values()) if client else 0)


def memory():
    """Each sweep is a fresh process."""
    subprocess.run(
        [sys.executable, __file__, "2", "Threads"], capture_output=True
    )  # fills the cache
    rows = []
    for where in ("Threads", "Dask"):
        few, many = (
            float(subprocess.check_output([sys.executable, __file__, str(n), where])) for n in CASES
        )
        rows.append((where, f"{few:.0f}", f"{many:.0f}", f"{many / few:.2f}"))
    return table(["Where", *(f"{n:,} cases, MB" for n in CASES), "Ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(sweep_peak(int(sys.argv[1]), sys.argv[2]))
    else:
        print(agents(), sweeps(), memory(), sep="\n\n")
