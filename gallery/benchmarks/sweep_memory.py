"""The peak memory of a summarised sweep, by its number of cases. Each sweep is a fresh process."""

import resource
import subprocess
import sys
from contextlib import ExitStack

from timing import table

CASES = (1_000, 10_000)
UNIT = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss, in bytes


def build(tau):
    import ppdzd_blocks as pz
    from ppdzd_blocks.blocks import LowPass

    d = pz.Diagram()
    d.CONSTANT([1.0] * 40) >> d.add(LowPass(tau), "y")
    return d


def own_peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * UNIT / 1e6


def peak(cases, where):
    """In MB, over this process and the workers. A result is 500 rows of 40 channels: 0.6 MB."""
    import ppdzd_blocks as pz
    from ppdzd_blocks.engine.jit.linking import optimise_all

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
            build,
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


def measure():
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
    print(peak(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else measure())
