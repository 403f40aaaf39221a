"""The `ppdzd` command."""

from __future__ import annotations

import argparse
import importlib.util
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

from ppdzd_blocks.diagrams.demos import building, feeder, tcp
from ppdzd_blocks.diagrams.demos.report import Report
from ppdzd_blocks.diagrams.diagnosis.verdict import diagnose
from ppdzd_blocks.support.errors import choices
from ppdzd_blocks.support.files import atomic
from ppdzd_blocks.support.version import __version__

DEMOS: dict[str, Callable[[], Report]] = {
    "voltage": feeder.voltage,
    "noise": feeder.noise,
    "tracking": feeder.tracking,
    "building": building.building,
    "tcp": tcp.tcp,
}
COLUMNS = 88


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's. Return its exit status."""
    parser = argparse.ArgumentParser(
        prog="ppdzd", description="Model-free constrained control, from blocks."
    )
    parser.add_argument("--version", action="version", version=f"ppdzd-blocks {__version__}")
    about = "Run an application, compare it with an independent optimum, and write its plots."
    demo = parser.add_subparsers(dest="command", required=True).add_parser(
        "demo",
        help=about,
        description=about,
        epilog="demos:\n" + "\n".join(f"  {n:10}{run.__doc__}" for n, run in DEMOS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    demo.add_argument("name", metavar="NAME", nargs="?", default="voltage", help="default: voltage")
    demo.add_argument(
        "--out", metavar="DIR", type=Path, default="out", help="where to write (default: out)"
    )
    given = parser.parse_args(argv)
    if given.name not in DEMOS:
        demo.error(f"there is no demo {given.name!r}: {choices(given.name, DEMOS)}")
    try:
        _demo(given.name, given.out.expanduser())
    except OSError as error:
        print(f"ppdzd: {error}. Give --out a folder that you can write to", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ppdzd: stopped", file=sys.stderr)
        return 130
    return 0


def _demo(name: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print(f"{name}: {DEMOS[name].__doc__}", flush=True)
    report = DEMOS[name]()
    print(textwrap.fill(report.summary, COLUMNS), _table(report.table), sep="\n\n", end="\n\n")
    for label, run in report.runs.items():
        print(f"Diagnosis{label and ' at '}{label}:\n{textwrap.indent(str(diagnose(run)), '  ')}")

    plot, drawing = folder / f"{name}.png", folder / f"{name}-diagram.svg"
    with atomic(plot) as file:
        report.figure.savefig(file, format="png", dpi=200)
    report.loop.export(drawing)
    print(f"\nWrote {plot.resolve()}\n  and {drawing.resolve()}")
    if importlib.util.find_spec("plotly") is None:
        print("For a page on which to explore the run: pip install plotly")
        return
    page = folder / f"{name}.html"
    report.loop.export(page, run=list(report.runs.values())[-1])
    print(f"  and {page.resolve()}, to explore in a browser")


def _table(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "  "
        + name.ljust(first)
        + "".join(c.rjust(w + 3) for c, w in zip(cells, widths, strict=True))
        for name, *cells in rows
    )
    return "\n".join(line.rstrip() for line in lines)
