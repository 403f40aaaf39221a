"""Build the solar charger for a Cortex-M7, and run it in QEMU."""

import subprocess
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CHIP = "-mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16"
BUILD = f"arm-none-eabi-gcc {CHIP} -Os -std=c99 -Wall -Wextra -Werror -ffp-contract=off"
LINK = "-nostartfiles --specs=nano.specs -ffunction-sections -Wl,--gc-sections -lm"
RUN = "qemu-system-arm -M mps2-an500 -nodefaults -display none -serial file:sent -no-reboot"


def emulate(folder):
    """With mppt.c in the folder: the volts, watts and most watts of each period, and the sizes."""
    sources = ["mppt.c", HERE / "board.c", HERE / "charger.c", "-I.", "-T", HERE / "board.ld"]
    subprocess.run([*BUILD.split(), *sources, *LINK.split(), "-o", "elf"], cwd=folder, check=True)
    subprocess.run(
        [*RUN.split(), "-kernel", "elf"], cwd=folder, check=True, timeout=300, capture_output=True
    )
    *rows, status, flash, static, stack = np.fromfile(Path(folder) / "sent", "<f8")
    if status or len(rows) % 3:
        raise RuntimeError(f"the firmware stopped early, with status {status:g}")
    sizes = {"flash": int(flash), "static RAM": int(static), "stack": int(stack)}
    return np.reshape(rows, (-1, 3)).T, sizes
