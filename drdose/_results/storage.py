"""A Record as one JSON text file: readable, exact, checked, and without pickle.

The file is an object with ``format``, ``version``, ``written_by``, ``sha256`` and ``record``.
The record's layout follows the dataclasses. An array is its ``dtype``, its ``shape`` and its
``values`` as nested lists; NaN and the infinities are the strings "nan", "inf" and "-inf". The
checksum is of the record's content, so a change of line endings or indentation does no harm.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import shutil
import types
import typing
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DoseResponseError
from .._types import Array
from .._version import __version__
from .record import Record

FORMAT = "drdose-results"
VERSION = 1

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}
_NOT_FINITE = ("nan", "inf", "-inf")


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing: a file already at ``path`` survives any failure."""
    target = Path(os.path.realpath(_path(path)))
    content = _encode(record, Record)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"drdose {__version__}",
        "sha256": _checksum(content),
        "record": content,
    }
    data = (_pretty(document) + "\n").encode("utf-8", "backslashreplace")
    temporary = target.parent / f".drdose-{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary, "xb") as file:
            if target.is_file():
                with contextlib.suppress(OSError):  # some network drives have no permissions
                    shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def read_record(path: str | os.PathLike[str]) -> Record:
    """Read a file from ``write_record``. Nothing in it is ever run."""
    name = repr(str(_path(path)))
    foreign = f"{name} is not a drdose results file. Such files are written by results.save()."

    def damage(reason: str) -> DoseResponseError:
        return DoseResponseError(
            f"{name} is damaged: {reason}. Copy it again from its source, or save the fit again."
        )

    with open(_path(path), "rb") as file:
        start = file.read(4096)
        if not start.strip():
            raise damage("it is empty")
        if not start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            raise DoseResponseError(foreign)
        data = start + file.read()
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        if FORMAT.encode() in start:
            raise damage("it is cut short, or is no longer valid JSON") from None
        raise DoseResponseError(foreign) from None
    if document.get("format") != FORMAT:
        raise DoseResponseError(foreign)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damage("it has no valid format version")
    if version > VERSION:
        raise DoseResponseError(
            f"{name} has format version {version}, from a newer drdose; this one ({__version__}) "
            f"reads up to version {VERSION}. Upgrade drdose to load it."
        )
    try:
        if document.get("sha256") == _checksum(document.get("record")):
            return typing.cast(Record, _decode(document.get("record"), Record, "record"))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise damage(str(error).rstrip(".")) from None
    raise damage("its content does not match its checksum, so it changed after it was saved")


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DoseResponseError(f"path={path!r} is not valid. Pass a file's name or a Path.")
    return Path(path).expanduser()


def _checksum(content: object) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _pretty(value: Any, indent: str = "") -> str:
    """JSON with one line for each field, and for each row of an array."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{_pretty(key)}: {_pretty(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _pretty(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _required(hint: Any) -> Any:
    """``X`` from ``X | None``; any other hint as it is."""
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        (hint,) = (option for option in typing.get_args(hint) if option is not type(None))
    return hint


def _item_hints(hint: Any, length: int) -> tuple[Any, ...]:
    hints = typing.get_args(hint)
    return hints[:1] * length if hints[-1] is Ellipsis else hints


def _encode(value: Any, hint: Any) -> Any:
    if value is None:
        return None
    hint = _required(hint)
    if hint == Array:
        array = np.asarray(value)
        dtype = _DTYPES[array.dtype.kind]
        values = array.astype(dtype).astype(object)
        odd = ~np.isfinite(array)
        values[odd] = [str(number) for number in values[odd]]
        return {"dtype": dtype, "shape": list(array.shape), "values": values.tolist()}
    if typing.get_origin(hint) is tuple:
        pairs = zip(value, _item_hints(hint, len(value)), strict=True)
        return [_encode(item, item_hint) for item, item_hint in pairs]
    if typing.get_origin(hint) is dict:
        return {str(key): _encode(item, typing.get_args(hint)[1]) for key, item in value.items()}
    if dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        return {name: _encode(getattr(value, name), hints[name]) for name in hints}
    if hint is float and not math.isfinite(value):
        return str(float(value))
    return hint(value)


def _decode(value: Any, hint: Any, where: str) -> Any:
    if value is None and _required(hint) is not hint:
        return None
    hint = _required(hint)
    if hint == Array:
        if _has_keys(value, {"dtype", "shape", "values"}) and value["dtype"] in _DTYPES.values():
            values = np.array(value["values"], dtype=object).astype(value["dtype"])
            return values.reshape(value["shape"])
    elif typing.get_origin(hint) is tuple:
        if isinstance(value, list) and len(hints := _item_hints(hint, len(value))) == len(value):
            return tuple(_decode(v, h, where) for v, h in zip(value, hints, strict=True))
    elif typing.get_origin(hint) is dict:
        if isinstance(value, dict):
            return {k: _decode(v, typing.get_args(hint)[1], where) for k, v in value.items()}
    elif isinstance(hint, type) and dataclasses.is_dataclass(hint):
        fields = typing.get_type_hints(hint)
        if _has_keys(value, set(fields)):
            return hint(**{k: _decode(value[k], h, f"{where}.{k}") for k, h in fields.items()})
    elif type(value) is hint or (hint is float and value in _NOT_FINITE):
        return hint(value)
    raise ValueError(f"{where} does not have the expected form")


def _has_keys(value: object, keys: set[str]) -> bool:
    return isinstance(value, dict) and set(value) == keys
