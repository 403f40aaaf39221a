"""Stock bdsim blocks mixed in.

bdsim's own blocks run in the compiled engine beside ours. A step through a transfer function
tightens the constraint at t = 30 s, and bdsim's SCOPE picks what is plotted.
"""

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Box, Plant, SquareProbe
from ppdzd_blocks.diagrams import Gains, centralized


def measure(x, w):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, [x[0] + x[1] - 1.5 + w[0]]


loop = centralized(
    Plant(measure, n=2, m=1, disturbance=1),
    Box([0, 0], [1, 1]),
    probe=SquareProbe([100, 200], amplitude=0.05),
    gains=Gains(k_x=2, k_lambda=2, alpha_x=0.2, alpha_lambda=0.5, eps_g=0.2),
    x0=[0.5, 0.5],
)
load = loop.STEP(T=30, on=0.2) >> loop.LTI_SISO(1, [1, 0.8, 1], name="load")
loop.wire("plant", w=load)
loop.connect(load, loop.SCOPE(name="load scope"))
loop.connect(loop["x_hat"], loop.SCOPE(name="input scope"))

run = pz.simulate(loop, T=80)
run.plot(size=(7, 3.4)).savefig("stock_blocks.png")
loop.export("stock_blocks-diagram.svg")
