"""Text files as people save them."""

import codecs
import re
from pathlib import Path

import numpy as np

MOST_TEXT_BYTES = 2**28
"""A table of a million points with a few channels is smaller than this."""

NUMBER = re.compile(
    r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)", re.ASCII | re.IGNORECASE
)
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def decoded(raw: bytes) -> str:
    """By its byte-order mark, or as UTF-8. A legacy code page can only affect the words of a
    header."""
    marks = (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    )
    for mark, encoding in marks:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def lines_of(path: Path) -> list[str]:
    if path.stat().st_size > MOST_TEXT_BYTES:
        raise ValueError(f"is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB for a table")
    text = decoded(path.read_bytes()).replace("\N{MINUS SIGN}", "-").rstrip("\x1a\0")
    return re.split(r"\r\r\n|\r\n|\r|\n", text)


def from_polar(
    magnitude: np.ndarray, phase: np.ndarray, decibels: bool, degrees: bool
) -> np.ndarray:
    with np.errstate(all="ignore"):
        magnitude = 10 ** (magnitude / 20) if decibels else magnitude
        return magnitude * np.exp(1j * (np.radians(phase) if degrees else phase))
