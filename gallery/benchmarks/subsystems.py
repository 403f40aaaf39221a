"""How building and running grows with the number of copies of a subsystem."""

from timing import best_of, table

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass


def build_and_run(copies):
    smooth = pz.Diagram("smooth")
    smooth.output("y", smooth.input("u") >> smooth.add(LowPass(0.1)) >> smooth.add(LowPass(0.5)))
    d = pz.Diagram()
    signal = d.CONSTANT(1.0)
    for i in range(copies):
        signal = signal >> d.add(smooth, f"stage{i}")
    pz.simulate(d, T=5, dt=0.01, progress=False)


def copies():
    times = best_of({n: (lambda n=n: build_and_run(n), 1) for n in (100, 1000)}, rounds=5)
    rows = [(f"{n:,}", f"{t:.3f}", f"{t / times[100]:.1f}") for n, t in times.items()]
    return table(["Copies", "Build and run, s", "Ratio"], rows)


if __name__ == "__main__":
    print(copies())
