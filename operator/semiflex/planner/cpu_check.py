"""Raises ImportError on a CPU that numpy cannot run on, where its import would die without a word."""

import os
from pathlib import Path

# What x86-64-v2 adds, by the kernel's names. numpy's wheels need it from 2.4 on.
_NEEDED = frozenset({"cx16", "lahf_lm", "pni", "popcnt", "sse4_1", "sse4_2", "ssse3"})
_FIRST_NUMPY = 2, 4


def _missing_features() -> list[str]:
    """Empty where the kernel does not tell."""
    try:
        with Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as lines:
            # The first processor only: the whole file is slow to read on a large machine.
            flags = next((line for line in lines if line.startswith("flags")), None)
    except OSError:
        return []
    return sorted(_NEEDED.difference(flags.split())) if flags and os.uname().machine == "x86_64" else []


def _check() -> None:
    if not (missing := _missing_features()):
        return
    from importlib.metadata import version

    installed = version("numpy")
    if tuple(map(int, installed.split(".")[:2])) >= _FIRST_NUMPY:
        raise ImportError(
            f"numpy {installed} needs a CPU of the level x86-64-v2, and this one lacks {', '.join(missing)}. "
            "Use another machine, or give this virtual machine a newer CPU model, such as `host` or "
            "`Nehalem` in QEMU. Outside the image, `pip install 'numpy<2.4'` also helps.",
            name="numpy",
        )


_check()
