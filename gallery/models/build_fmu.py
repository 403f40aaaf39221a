"""Compile heaters.c into an FMU, with the C compiler `cc`."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy


def build(folder):
    """Write heaters.fmu into the folder, and return its path."""
    here, folder = Path(__file__).parent, Path(folder)
    headers = Path(fmpy.__file__).parent / "c-code"
    # An FMU exports every function of the standard. This model has nothing to do in most.
    names = re.findall(r"FMI2_Export +\w+ +(\w+);", (headers / "fmi2Functions.h").read_text())
    stubs, library = folder / "stubs.c", folder / f"heaters{fmpy.sharedLibraryExtension}"
    stubs.write_text("".join(f"__attribute__((weak)) int {n}() {{ return 0; }}\n" for n in names))
    options = ["-shared", "-fPIC", f"-I{headers}", "-o", library]
    subprocess.run(["cc", *options, here / "heaters.c", stubs, "-lm"], check=True)
    with zipfile.ZipFile(folder / "heaters.fmu", "w") as archive:
        archive.write(here / "heaters.xml", "modelDescription.xml")
        archive.write(library, f"binaries/{fmpy.platform}/{library.name}")
    return folder / "heaters.fmu"
