"""The readers take linear time

The CPU time to read a MATPOWER case and solve its power flow, up to 10,000 buses, and to read a
logger's CSV file, up to a year of one-minute rows. Linear growth is parallel to the dashed line.
"""

import datetime as dt
import gc
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ppdzd_blocks.blocks import Feeder, Profile

rng = np.random.default_rng(0)


def case(buses, parent):
    """A feeder in kW and ohms, with the statements that convert them."""
    lines = ["function mpc = generated", "mpc.baseMVA = 10;", "mpc.bus = ["]
    lines += [
        f"{bus} {3 if bus == 1 else 1} {2000 / buses} {800 / buses} 0 0 1 1 0 11 1 1.1 0.9;"
        for bus in range(1, buses + 1)
    ]
    lines += ["];", "mpc.gen = [1 0 0 10 -10 1 10 1 10 0];", "mpc.branch = ["]
    lines += [
        f"{parent(bus)} {bus} {5 / buses} {3 / buses} 0 0 0 0 0 0 1 -360 360;"
        for bus in range(2, buses + 1)
    ]
    lines += ["];", "define_constants", "mpc.bus(:, [PD QD]) = mpc.bus(:, [PD QD]) / 1e3;"]
    lines += ["mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (11^2 / 10);"]
    return "\n".join(lines)


def log(rows, header, layout, delimiter, decimal):
    """One-minute rows of three channels."""
    start, lines = dt.datetime(2023, 1, 1), [header]
    for row, values in enumerate(rng.uniform(0, 1000, (rows, 3)).tolist()):
        cells = [f"{value:.2f}".replace(".", decimal) for value in values]
        lines.append(delimiter.join([f"{start + dt.timedelta(minutes=row):{layout}}", *cells]))
    return "\n".join(lines)


def history(rows):
    """A long table of three sensors, each at times of its own."""
    start, lines = dt.datetime(2023, 1, 1), ["entity_id,state,last_changed"]
    for row, value in enumerate(rng.uniform(0, 1000, rows).tolist()):
        moment = start + dt.timedelta(minutes=row)
        lines.append(f"sensor.s{row % 3},{value:.2f},{moment:%Y-%m-%dT%H:%M:%S}Z")
    return "\n".join(lines)


def seconds(read, text):
    """The least CPU time of two reads."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        path.write_text(text)
        times = []
        for _ in range(2):
            gc.collect()  # or a read pays for the garbage of the one before
            start = time.process_time()
            read(path)
            times.append(time.process_time() - start)
    return min(times)


def panel(axes, title, unit, sizes, read, files):
    for label, write in files.items():
        times = [seconds(read, write(size)) for size in sizes]
        slope = np.polyfit(np.log(sizes), np.log(times), 1)[0]
        print(f"{title}, {label}: {times[-1]:.2f} s for {sizes[-1]:,} {unit}, exponent {slope:.2f}")
        axes.loglog(sizes, times, "o-", label=f"{label} (exponent {slope:.2f})")
    axes.loglog(sizes, 0.5 * times[-1] * np.array(sizes) / sizes[-1], "k--", lw=1, label="linear")
    axes.set(title=title, xlabel=unit, ylabel="CPU time (s)")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="upper left")


figure = Figure(figsize=(9.5, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
panel(
    left,
    "Feeder.from_matpower",
    "buses",
    [300, 1_000, 3_000, 10_000],
    lambda path: Feeder.from_matpower(path).voltages(),
    {
        "random tree": lambda buses: case(buses, lambda bus: rng.integers(1, bus)),
        "one chain": lambda buses: case(buses, lambda bus: bus - 1),
    },
)
panel(
    right,
    "Profile.from_csv",
    "rows",
    [1440 * days for days in (7, 30, 91, 365)],
    lambda path: Profile.from_csv(path, dayfirst=True),
    {
        "ISO 8601": lambda rows: log(rows, "time,a,b,c", "%Y-%m-%dT%H:%M:%S+01:00", ",", "."),
        "decimal commas": lambda rows: log(rows, "date;time;a;b;c", "%d.%m.%Y;%H:%M", ";", ","),
        "long table": history,
    },
)
figure.savefig("readers.png", dpi=150)
