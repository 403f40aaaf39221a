"""The `ppdzd` command.

Each command is a module with a docstring, which is its help, `arguments(parser)` and `run(given)`.
The exit status is 0 for success, 1 for a failure, 2 for wrong usage and 130 after Ctrl-C.
"""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ppdzd_blocks.diagrams.cli.common import say
from ppdzd_blocks.diagrams.files.mistakes import FileError
from ppdzd_blocks.support.errors import SimulationError
from ppdzd_blocks.support.version import __version__

COMMANDS = (
    *("demo", "edit", "check", "simulate", "export", "blocks"),
    *("run", "status", "set", "report", "site"),
)


def __getattr__(name: str) -> Any:
    if name != "DEMOS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.demo").DEMOS


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or else the process's. Return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    # Only the command that is named is imported, since most need the whole library.
    named = [word for word in words[:1] if word in COMMANDS]
    given = _parser(named if named or "--version" in words[:1] else COMMANDS).parse_args(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = given.run(given)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:  # as in `ppdzd blocks | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except FileError as error:
        say(str(error), error=True)
    except OSError as error:
        say(
            f"ppdzd: {f'{error.filename}: {error.strerror}' if error.filename else error}",
            error=True,
        )
    except (ValueError, SimulationError, ImportError) as error:
        say(f"ppdzd: {error}", error=True)
    except KeyboardInterrupt:
        say("ppdzd: stopped", error=True)
        return 130
    return 1


def _parser(names: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ppdzd",
        description="Model-free constrained control, from blocks.",
        epilog="For a command's options and examples: ppdzd COMMAND --help",
    )
    parser.add_argument("--version", action="version", version=f"ppdzd-blocks {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in names:
        module = importlib.import_module(f"{__name__}.{name}")
        description, _, examples = (module.__doc__ or "").partition("\nexamples:")
        command = commands.add_parser(
            name,
            help=description.partition("\n")[0],
            description=description,
            epilog=f"examples:{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(run=module.run, parser=command)
        module.arguments(command)
    return parser


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    say(f"ppdzd: warning: {message}", error=True)
