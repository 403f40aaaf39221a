"""A diagram as an FMI 2 co-simulation FMU, made from its C code."""

from __future__ import annotations

import math
import os
import re
import shlex
import shutil
import string
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from ppdzd_blocks.export.c_code import Code
from ppdzd_blocks.export.interface import Interface
from ppdzd_blocks.export.plan import Input, Output, Plan
from ppdzd_blocks.export.translate.text import identifier
from ppdzd_blocks.model.diagram import Diagram
from ppdzd_blocks.run.periodic import MISSING
from ppdzd_blocks.support.files import atomic
from ppdzd_blocks.support.version import __version__

_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-fvisibility=hidden")
_SYSTEMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}
_DEFAULT_PERIODS = 100  # the length of the default experiment
_NOT_XML = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write(diagram: Diagram, path: str | os.PathLike[str], **options: Any) -> None:
    """Write an FMU with its sources, and a binary for this machine if it has a C compiler."""
    model = identifier(Path(path).stem).rstrip("_")
    code = Code(Plan(diagram, **options), f"{model}_model")
    interface = code.interface
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, code.header + code.source)}}}"
    sources = {
        f"{interface.stem}.h": code.header,
        f"{interface.stem}.c": code.source,
        f"{model}_fmi.c": _wrapper(interface, guid),
    }
    files = {"modelDescription.xml": _description(interface, model, guid, list(sources)[1:])}
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in (files | _binary(model, sources)).items():
            entry = zipfile.ZipInfo(name)  # with no date, so that the same diagram gives one file
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)


def _wrapper(interface: Interface, guid: str) -> str:
    plan = interface.plan

    def fill(ports: list[Input], value: float, indent: str) -> str:
        loop = "for (int i = 0; i < {}; i++) in->{}[i] = {!r};"
        named = ((interface.sizes[port.name], interface.fields[port.name]) for port in ports)
        lines = [indent + loop.format(*names, value) for names in named]
        return "\n".join(lines)

    template = resources.files(__package__).joinpath("templates/fmu.c").read_text("ascii")
    return string.Template(template).substitute(
        prefix=interface.prefix,
        period=interface.period,
        seconds=f"{float(plan.period):g}",
        guid=guid,
        has_readings=int(bool(plan.readings)),
        zero_required=fill([p for p in plan.inputs if p.default is None], 0.0, " " * 4),
        forget_readings=fill(plan.readings, MISSING, " " * 8),
    )


def _channels(interface: Interface) -> Iterator[tuple[Input | Output, int, int]]:
    """Each port's channels, with their places among the doubles of both structs."""
    plan, place = interface.plan, 0 if interface.plan.inputs else 1
    ports: list[Input | Output] = [*plan.inputs, *plan.outputs]
    for port in ports:
        yield from ((port, channel, place + channel) for channel in range(port.width))
        place += max(1, port.width)


def _description(interface: Interface, model: str, guid: str, sources: list[str]) -> bytes:
    plan, period = interface.plan, float(interface.plan.period)
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_text(plan.title) or model,
        guid=guid,
        generationTool=f"ppdzd-blocks {__version__}",
        variableNamingConvention="structured",
    )
    able = (
        "canHandleVariableCommunicationStepSize",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    kind = SubElement(root, "CoSimulation", dict.fromkeys(able, "true"), modelIdentifier=model)
    listed = SubElement(kind, "SourceFiles")
    listed.extend(Element("File", name=name) for name in sources)
    channels = list(_channels(interface))
    if units := sorted({_text(port.info.unit) for port, _, _ in channels} - {""}):
        SubElement(root, "UnitDefinitions").extend(Element("Unit", name=unit) for unit in units)
    categories = (Element("Category", name=f"logStatus{name}") for name in ("Warning", "Error"))
    SubElement(root, "LogCategories").extend(categories)
    times = {"startTime": 0.0, "stopTime": _DEFAULT_PERIODS * period, "stepSize": period}
    SubElement(root, "DefaultExperiment", {name: repr(time) for name, time in times.items()})

    variables = SubElement(root, "ModelVariables")
    variables.extend(_variable(interface, *channel) for channel in channels)
    if plan.readings:
        counter = SubElement(
            variables,
            "ScalarVariable",
            name=interface.names.new("skipped"),
            valueReference="0",
            description="The measurements that were missing",
            causality="output",
            variability="discrete",
        )
        SubElement(counter, "Integer")
    early = [i for i, (port, _, _) in enumerate(channels, 1) if getattr(port, "early", False)]
    outputs = [i for i, each in enumerate(variables, 1) if each.get("causality") == "output"]
    structure, needs = SubElement(root, "ModelStructure"), " ".join(map(str, early))
    for name in ("Outputs", "InitialUnknowns") if outputs else ():
        unknowns = (Element("Unknown", index=str(i), dependencies=needs) for i in outputs)
        SubElement(structure, name).extend(unknowns)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _variable(interface: Interface, port: Input | Output, channel: int, place: int) -> Element:
    name = port.name if port.name.isascii() else interface.fields[port.name]
    variable = Element(
        "ScalarVariable",
        name=f"{name}[{channel + 1}]" if port.width > 1 else name,
        valueReference=str(place),
        causality="input" if isinstance(port, Input) else "output",
    )
    words = (port.info.label or interface.meaning(port), *port.info.channels[channel : channel + 1])
    if description := _text(" ".join(words)):
        variable.set("description", description)
    real = SubElement(variable, "Real")
    if unit := _text(port.info.unit):
        real.set("unit", unit)
    if isinstance(port, Input):
        start = 0.0 if port.default is None else float(port.default[channel])
        real.set("start", "NaN" if math.isnan(start) else repr(start))
    return variable


def _text(words: str) -> str:
    return _NOT_XML.sub("\ufffd", " ".join(words.split()))


def _binary(model: str, sources: dict[str, str]) -> dict[str, bytes]:
    """The shared library under its name in the archive, or nothing and a warning."""
    system, suffix = _SYSTEMS.get(sys.platform, ("linux", ".so"))
    named = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    compilers = [named] if named else [["cc"], ["gcc"], ["clang"]]
    compiler = next((command for command in compilers if shutil.which(command[0])), None)
    cause = "no C compiler was found"
    if compiler:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text, "utf-8")
            files = [name for name in sources if name.endswith(".c")]
            command = [*compiler, *_FLAGS, *files, "-o", model + suffix, "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
            if done.returncode == 0:
                where = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{model}{suffix}"
                return {where: Path(folder, model + suffix).read_bytes()}
        cause = f"{compiler[0]} failed with: {done.stderr.decode(errors='replace')[:500].strip()}"
    warnings.warn(
        f"the FMU has its sources and no binary, since {cause}. Let the importing tool compile "
        "it, or install gcc or clang, or name a compiler in the environment variable CC",
        stacklevel=5,  # the caller of Diagram.export
    )
    return {}
