"""Identifying code by its content, so that a stored figure stays with what produced it."""

import ast
import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from torch import Tensor

_PACKAGE = Path(__file__).resolve().parents[1]
_FIGURE_SOURCES = ("model", "maths", "layers", "detectors", "decoders", "receiver", "simulation")
_INSTALLED = (
    *{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},
    str(_PACKAGE),
)
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "insert", "put", "write"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, PurePath, np.generic)


@functools.cache
def library_fingerprint() -> str:
    """Of the library's code that a frame's figures depend on, less its comments and docstrings."""
    digest = hashlib.sha256()
    for path in sorted(p for name in _FIGURE_SOURCES for p in (_PACKAGE / name).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant):
                digest.update(b"" if isinstance(node.value, str) else repr(node.value).encode())
            elif isinstance(node, ast.Name | ast.Attribute):
                digest.update((node.id if isinstance(node, ast.Name) else node.attr).encode())
            elif isinstance(node, ast.operator | ast.cmpop | ast.unaryop | ast.boolop | ast.If):
                digest.update(type(node).__name__.encode())
    return digest.hexdigest()[:12]


def _is_installed(module_name: str | None) -> bool:
    """Installed packages count by name; a user's own modules count by content."""
    if module_name in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return module_name != "__main__" and file is not None and file.startswith(_INSTALLED)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _written(code: types.CodeType) -> set[str | None]:
    """Outer names that the code writes to: logs or caches, and no part of what it computes."""
    names = set()
    for part in _nested(code):
        steps, starts = list(dis.get_instructions(part)), {}
        for step, following in pairwise(steps):
            if (
                step.opname in ("STORE_GLOBAL", "STORE_DEREF")
                and step.argval not in part.co_cellvars
            ):
                names.add(step.argval)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                starts[step.positions and step.positions[::2]] = step.argval
                if (
                    following.opname in ("LOAD_ATTR", "LOAD_METHOD")
                    and following.argval in _MUTATORS
                ):
                    names.add(step.argval)
            elif step.opname == "STORE_SUBSCR" and step.positions:
                # The container stands first in the target `container[key]`.
                names.add(starts.get(step.positions[::2]))
    return names


class _Hasher:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self._seen: dict[int, Any] = {}

    def _text(self, *parts: Any) -> None:
        self.digest.update(repr(parts).encode())

    def add(self, value: Any, attributes: frozenset[str] = frozenset()) -> None:
        if isinstance(value, _PLAIN):
            return self._text(value)
        if id(value) in self._seen and not isinstance(value, tuple | types.ModuleType):
            return self._text("again")
        self._seen[id(value)] = value
        if isinstance(value, Tensor | np.ndarray):
            array = value.numpy(force=True) if isinstance(value, Tensor) else value
            self._text(array.shape, str(array.dtype))
            return self.add(array.tolist() if array.dtype.hasobject else array.tobytes())
        for part in self._parts(value, attributes):
            self.add(part)
        return None

    def _parts(self, value: Any, attributes: frozenset[str]) -> list[Any]:
        if isinstance(value, Mapping):
            return [part for item in value.items() for part in item]
        if isinstance(value, list | tuple):
            return [len(value), *value]
        if isinstance(value, set | frozenset):
            return sorted(map(fingerprint, value))
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, types.ModuleType):
            names = [] if _is_installed(value.__name__) else sorted(attributes & set(vars(value)))
            return [value.__name__, *(vars(value)[name] for name in names)]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, type):
            if _is_installed(value.__module__):
                return [value.__qualname__]
            members = {k: v for k, v in vars(value).items() if callable(v) or k[:1] != "_"}
            return [value.__bases__, members]
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return [wrapped]
        # Private attributes of an installed class are caches, but for a module's weights.
        own, kept = (
            not _is_installed(type(value).__module__),
            ("_parameters", "_buffers", "_modules", "_unit_words"),
        )
        state = {
            k: v
            for k, v in getattr(value, "__dict__", {}).items()
            if own or k[:1] != "_" or k in kept
        }
        cached = [
            k for k in state if isinstance(getattr(type(value), k, None), functools.cached_property)
        ]
        name = getattr(value, "__name__", None)
        return [
            type(value),
            name if isinstance(name, str) else None,
            {k: v for k, v in state.items() if k not in cached},
        ]

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        if _is_installed(function.__globals__.get("__name__")):
            return [function.__qualname__, getattr(function, "__wrapped__", None)]
        code = function.__code__
        names = frozenset(name for part in _nested(code) for name in part.co_names)
        outer = {
            name: function.__globals__[name] for name in sorted(names & set(function.__globals__))
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                outer[name] = cell.cell_contents
            except ValueError:
                outer[name] = None
        written = _written(code)
        for name, value in outer.items():
            if name not in written or isinstance(value, Tensor | np.ndarray | types.ModuleType):
                self.add(value, names)
        return [code, function.__defaults__, function.__kwdefaults__]


def fingerprint(value: Any) -> str:
    """Of a function or object: its code, and the values and functions that the code refers to."""
    hasher = _Hasher()
    hasher.add(value)
    return hasher.digest.hexdigest()[:12]
