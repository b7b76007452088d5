"""Kubernetes quantities, read exactly and rounded up as the API server does."""

import math
import re
from fractions import Fraction
from functools import lru_cache

_BINARY = {suffix: 1024**power for power, suffix in enumerate(("Ki", "Mi", "Gi", "Ti", "Pi", "Ei"), 1)}
_DECIMAL = {"n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18}

# Also the pattern in the schemas. It has no sign, since nothing we read may be negative.
PATTERN = r"^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][+-]?[0-9]{1,2})?$"
MAX_LENGTH = 32
_QUANTITY = re.compile(PATTERN)


@lru_cache(maxsize=4096)
def _parse(text: str, scale: int) -> int:
    match = _QUANTITY.fullmatch(text) if len(text) <= MAX_LENGTH else None
    if match is None:
        problem = "is negative" if text.startswith("-") else "is not a quantity such as 2, 500m or 8Gi"
        raise ValueError(f"{text[: MAX_LENGTH + 8]!r} {problem}")
    number, suffix = Fraction(match[1]), match[2] or ""
    if suffix in _BINARY:
        unit = Fraction(_BINARY[suffix])
    else:
        unit = Fraction(10) ** (_DECIMAL[suffix] if suffix in _DECIMAL else int(suffix[1:]))
    return math.ceil(number * unit * scale)


def parse_cpu(quantity: object) -> int:
    """Millicores. Raises ValueError for anything but a quantity of zero or more."""
    return _parse(str(quantity), 1000)


def parse_memory(quantity: object) -> int:
    """Bytes. Raises ValueError for anything but a quantity of zero or more."""
    return _parse(str(quantity), 1)


def format_cpu(millis: int) -> str:
    return str(millis // 1000) if millis % 1000 == 0 else f"{millis}m"


def format_memory(size: int) -> str:
    """An exact quantity, with the largest binary suffix that divides it."""
    for suffix, unit in reversed(_BINARY.items()):
        if size and size % unit == 0:
            return f"{size // unit}{suffix}"
    return str(size)
