"""An exported C header, compiled: for this machine to call, and for a Cortex-M4 to measure."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
ARM_COMPILER = "arm-none-eabi-gcc"
_CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-Os"]

# `quad` stands for the header's name.
_LIBRARY = """
#include "quad.h"
const float threshold = QUAD_THRESHOLD;
void safety(const float *rows, long count, float *out)
{
    long i;
    for (i = 0; i < count; ++i) out[i] = quad_safety(rows + i * QUAD_FEATURES);
}
"""
_FIRMWARE = """
#include "quad.h"
int hands_over(const float *features) { return quad_safety(features) <= QUAD_THRESHOLD; }
"""


def _source(header: Path, template: str, label: str) -> Path:
    path = header.with_name(f"{header.stem}_{label}.c")
    path.write_text(template.replace("quad", header.stem).replace("QUAD", header.stem.upper()))
    return path


class CompiledHeader:
    """A header in a shared library, built by the machine's compiler together with any `more` C."""

    def __init__(self, header: Path, more: str = "") -> None:
        source, built = _source(header, _LIBRARY + more, "library"), header.with_suffix(".so")
        subprocess.run(
            ["cc", *STRICT, "-O2", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True
        )
        self.library = ctypes.CDLL(str(built.resolve()))
        self.threshold = np.float32(ctypes.c_float.in_dll(self.library, "threshold").value)

    def safety(self, features: Any) -> np.ndarray:
        """Return Γ_d of (n, features)."""
        rows = np.ascontiguousarray(features, np.float32)
        out = np.empty(len(rows), np.float32)
        self.library.safety(rows.ctypes, ctypes.c_long(len(rows)), out.ctypes)
        return out


def cortex_m4_size(header: Path) -> dict[str, int] | None:
    """Return the bytes that the map takes, with what it needs of libm, or None with no cross-compiler.

    The stack is that of the header's own functions, without the few words of `tanhf`.
    """
    if shutil.which(ARM_COMPILER) is None:
        return None
    source, unit, image = _source(header, _FIRMWARE, "m4"), *map(header.with_suffix, (".o", ".elf"))
    compiler = [ARM_COMPILER, *_CORTEX_M4]
    subprocess.run([*compiler, *STRICT, "-fstack-usage", "-c", source, "-o", unit], check=True)
    link = ["-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections,--entry=hands_over"]
    subprocess.run([*compiler, *link, unit, "-o", image, "-lm"], check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", image], text=True)
    code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    stack = sum(map(int, re.findall(r"\t(\d+)\t", unit.with_suffix(".su").read_text())))
    return {"flash_bytes": code + data, "static_ram_bytes": data + zeroed, "stack_bytes": stack}
