"""Names and attributes that both netCDF and Zarr accept."""

import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

_FORBIDDEN = re.compile(r"^(\W|__)|[/\\\x00-\x1f\x7f\ud800-\udfff]|\s$")
# Windows refuses these signs, a final dot, and the names of devices with any ending.
_NOT_IN_FOLDERS = re.compile(r'[<>:"|?*]|\.$')
_DEVICES = re.compile(r"(?i)^(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³])(?= *(\.|$))")
_LONGEST = 200  # bytes
_RESERVED = ("zarr.json",)
# A reader would act on the first of these, and HDF5 keeps the others for itself.
_ACTIVE = ("missing_value", "scale_factor", "add_offset", "coordinates", "bounds", "dtype")
_HDF5 = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")


class Namer:
    """Hands out such names, each once, even where case does not count."""

    def __init__(self, *, as_folders: bool = False) -> None:
        self._as_folders = as_folders
        self._taken = set(_RESERVED)

    def __call__(self, wanted: Hashable, is_listed: bool = False) -> str:
        """A name that `is_listed` among a variable's coordinates cannot hold spaces."""
        name = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", str(wanted).strip())) or "unnamed"
        name = name.encode()[:_LONGEST].decode(errors="ignore").strip()
        if self._as_folders:
            name = _DEVICES.sub(r"\1_", _NOT_IN_FOLDERS.sub("_", name))
        name = stem = re.sub(r"\s", "_", name) if is_listed else name
        for attempt in range(1, len(self._taken) + 2):
            if name.casefold() not in self._taken:
                break
            name = stem + ("_" * attempt if attempt < 4 else f"_{attempt}")
        self._taken.add(name.casefold())
        return name


def is_plain_text(value: Any) -> bool:
    return isinstance(value, str) and not re.search("[\x00\ud800-\udfff]", value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, int) and not isinstance(value, bool):
        return abs(value) < 2**63
    return is_plain_text(value) or isinstance(value, float | np.integer | np.float32)


def plain_attrs(attrs: Mapping[Any, Any], hidden: tuple[str, ...] = ()) -> dict[str, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if isinstance(key, str)
        and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,200}", key)
        and key not in (*_ACTIVE, *_HDF5, *hidden)
        and _is_plain(value)
    }
