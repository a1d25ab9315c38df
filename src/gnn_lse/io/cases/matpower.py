"""MATPOWER case files, as PYPOWER dicts."""

import io
import math
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from gnn_lse.errors import InputError
from gnn_lse.io import size_limits
from gnn_lse.io.cases.matlab.evaluator import evaluate
from gnn_lse.io.text import case_text

_MAT_HEADER_BYTES = 128
_MAT_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # the header's end in versions 5 to 7
_MAT_ARRAY = 14
_MAT_COMPRESSED = 15
_MAT_DATA_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_MAT_SPARSE = 5
_MAT_FUNCTION = 16
_MAT_OPAQUE = 17
_MAT_COMPLEX = 0x800


def read_m(path: Path) -> Mapping[str, Any]:
    """Evaluate the MATPOWER `.m` file at `path`, and return its case as a PYPOWER dict."""
    outputs, variables = evaluate(case_text(path), str(path))
    if len(outputs) == 1:
        if not isinstance(variables.get(outputs[0]), dict):
            raise InputError(f"{path}: not a MATPOWER case: it does not return a struct {outputs[0]!r}.")
        return variables[outputs[0]]
    if len(outputs) >= 4:  # format version 1 returns the tables one by one
        names = dict(zip(("baseMVA", "bus", "gen", "branch", "areas", "gencost"), outputs, strict=False))
        names |= {"gencost": "gencost"} if "gencost" in outputs else {}  # some leave the areas out
        return {"version": "1"} | {key: variables[name] for key, name in names.items() if name in variables}
    return _case_among(variables, path)


def read_mat(path: Path) -> Mapping[str, Any]:
    """Read the MATPOWER case in the MAT-file at `path`, as a PYPOWER dict."""
    content = path.read_bytes()
    order = _MAT_BYTE_ORDERS.get(content[_MAT_HEADER_BYTES - 4 : _MAT_HEADER_BYTES])
    if order is None:
        raise InputError(f"{path}: not a MAT-file of version 5 to 7. Save it with: save case.mat mpc -v7")
    try:
        _MatLayout(order).check(memoryview(content)[_MAT_HEADER_BYTES:])
        variables = loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy raises many kinds
        raise InputError(f"{path}: this MAT-file cannot be read: {error}.") from None
    return _case_among({name: _fields(value) for name, value in variables.items()}, path)


def _fields(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].item() for name in value.dtype.names}
    return value


class _MatLayout:
    """Walks a MAT-file's tags. SciPy trusts them, and a damaged one can crash the interpreter."""

    def __init__(self, order: str) -> None:
        self._words = struct.Struct(f"{order}II")
        self._order = order
        self._room = size_limits.CASE_BYTES

    def check(self, data: memoryview, depth: int = 0) -> list[tuple[int, memoryview]]:
        """The type and content of each element in `data`."""
        if depth > size_limits.NESTING:
            raise ValueError(f"it is nested deeper than the limit of {size_limits.NESTING}")
        elements = []
        while data:
            kind, size = self._words.unpack_from(data)
            start = 8
            end = 8 + size + (0 if kind == _MAT_COMPRESSED else -size % 8)
            if kind >> 16:  # a small element shares its eight bytes with its tag
                kind, size = kind & 0xFFFF, kind >> 16
                start, end = 4, 8
            body = data[start:end][:size]
            data = data[end:]
            if len(body) < size or kind not in (*_MAT_DATA_TYPES, _MAT_ARRAY, _MAT_COMPRESSED):
                raise ValueError("it is damaged or cut short")
            if kind == _MAT_COMPRESSED:
                self.check(self._inflated(body), depth + 1)
            elif kind == _MAT_ARRAY and size:
                self._check_array(self.check(body, depth + 1), size)
            elements.append((kind, body))
        return elements

    def _inflated(self, body: memoryview) -> memoryview:
        inflated = zlib.decompressobj().decompress(body, self._room + 1)
        self._room -= len(inflated)
        if self._room < 0:
            raise ValueError(f"it unpacks to more than the limit of {size_limits.CASE_BYTES // 2**20} MB")
        return memoryview(inflated)

    def _check_array(self, parts: list[tuple[int, memoryview]], size: int) -> None:
        flags = self._words.unpack(parts[0][1])[0]
        array_class = flags & 0xFF
        if array_class in (_MAT_FUNCTION, _MAT_OPAQUE):
            return
        count = math.prod(np.frombuffer(parts[1][1], f"{self._order}u4").tolist())
        sparse = array_class == _MAT_SPARSE
        if not sparse and count > size_limits.ARRAY_VALUES:
            raise ValueError(f"an array has more than the limit of {size_limits.ARRAY_VALUES:,} values")
        damaged = len(parts[1][1]) < 8 or (not sparse and count > size)
        if array_class >= _MAT_SPARSE - 1:  # text or numbers: flags, shape, name, then data and nothing else
            expected = 4 + 2 * sparse + bool(flags & _MAT_COMPLEX)
            damaged |= len(parts) != expected or any(kind not in _MAT_DATA_TYPES for kind, _ in parts)
        if damaged:
            raise ValueError("it is damaged")


def _case_among(variables: Mapping[str, Any], path: Path) -> Mapping[str, Any]:
    """The struct `mpc`, else the only struct with a bus table, else tables that stand alone."""
    cases = [name for name, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds several cases ({', '.join(cases)}); name the one to solve 'mpc'.")
    return variables["mpc" if "mpc" in cases else cases[0]] if cases else variables
