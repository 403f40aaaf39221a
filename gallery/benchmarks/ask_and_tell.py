"""The CPU time of one `ask` and `tell`, on the voltage problem with 7 inputs and 12 constraints."""

import time

import numpy as np

from ppdzd_blocks.blocks import Box, Feeder
from ppdzd_blocks.diagrams import Controller, Gains

FEEDER = Feeder.baran_wu_69()
DEVICES, MONITORED = [9, 20, 32, 43, 51, 57, 67], [3, 27, 35, 46, 54, 69]
GAINS = Gains(k_x=50, k_lambda=10, alpha_x=0.05, alpha_lambda=60, eps_g=0.1, washout=0.1)
SAMPLES = 8000


def measure(q):
    found = FEEDER.voltages(q=dict(zip(DEVICES, q, strict=True)))
    v = np.array([found[bus] for bus in MONITORED])
    return 0.1 * q @ q, np.concatenate([0.95 - v, v - 1.05])


def microseconds(**options):
    """For the controller alone, by replaying a run's measurements, and with the power flow."""
    live, *replays = (Controller(Box(-2, 2.5), 12, x0=np.zeros(7), **options) for _ in range(4))
    readings, times = [], [time.process_time()]
    for _ in range(SAMPLES):
        readings.append(measure(live.ask()))
        live.tell(*readings[-1])
    times.append(time.process_time())
    for controller in replays:
        for f, g in readings:
            controller.ask()
            controller.tell(f, g)
        times.append(time.process_time())
    spent = np.diff(times) / SAMPLES * 1e6
    return np.median(spent[1:]), spent[0]


if __name__ == "__main__":
    fixed = {"gains": GAINS, "amplitude": 0.025, "period": 0.001}
    for name, options in {"self-tuning": {}, "fixed gains": fixed}.items():
        alone, whole = microseconds(**options)
        print(f"{name}: {alone:.1f} us, {alone / whole:.0%} of a loop with its power flow")
