"""Print the seconds that a fresh process needs, after its imports, to build and start a loop."""

import time

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import Feeder, SineProbe
from ppdzd_blocks.diagrams import Gains, voltage_control

gains = Gains(k_x=5, k_lambda=5, alpha_x=0.05, alpha_lambda=60, eps_g=0.2)
for devices in ([20, 51], [9, 20, 43, 51]):
    start = time.perf_counter()
    probe = SineProbe([50, 70, 90, 110][: len(devices)], 0.025)
    pz.simulate(
        voltage_control(Feeder.baran_wu_69(), devices, [54], gains=gains, probe=probe), 0.01
    )
    print(time.perf_counter() - start)
