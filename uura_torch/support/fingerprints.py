"""Identifying code by its content, so that a stored figure stays with what produced it.

A user's object is pickled, and the bytes are hashed. Pickle decides what an object consists of.
Only code is written differently here: by content, and without its place in a file.
"""

import ast
import dis
import functools
import hashlib
import importlib.util
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
from torch import Tensor

from uura_torch.errors import UuraWarning
from uura_torch.support.notices import notify
from uura_torch.support.shipped import shipped_files

_PACKAGE = Path(__file__).resolve().parents[1]
_FIGURE_SOURCES = (
    "model",
    "maths",
    "list_search",
    "layers",
    "forecasting",
    "detectors",
    "network",
    "streaming",
    "diagnostics",
    "decoders",
    "api",
    "simulation",
)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_BOOKKEEPING = {
    *("__doc__", "__firstlineno__", "__slotnames__", "_abc_impl", "__warningregistry__"),
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__"),
}
SCHEME = "2:"
"""The start of a fingerprint that is made in this way. Earlier ones cannot be compared with it."""


@functools.cache
def library_fingerprint() -> str:
    """Of the receiver's weights, and of the code behind a figure without its comments."""
    digest = hashlib.sha256(shipped_files("checkpoints", ".safetensors")["receiver"].read_bytes())
    for path in sorted(p for name in _FIGURE_SOURCES for p in (_PACKAGE / name).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant):
                digest.update(b"" if isinstance(node.value, str) else repr(node.value).encode())
            elif isinstance(node, ast.Name | ast.Attribute):
                digest.update((node.id if isinstance(node, ast.Name) else node.attr).encode())
            elif isinstance(node, ast.operator | ast.cmpop | ast.unaryop | ast.boolop | ast.If):
                digest.update(type(node).__name__.encode())
    return digest.hexdigest()[:12]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _installed(name: str | None) -> tuple[Any, ...] | None:
    """What identifies a module of Python or of an installed package; None for a user's own."""
    top = (name or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    if top == _PACKAGE.name or top in sys.builtin_module_names:
        return (name,)
    if top == "__main__" or not isinstance(file, str):
        return None
    path = Path(file).resolve()
    if top in sys.stdlib_module_names and path.is_relative_to(
        Path(sysconfig.get_path("stdlib")).resolve()
    ):
        return (name,)
    home = path.parents[1 if path.stem == "__init__" else 0]
    if home.name not in ("site-packages", "dist-packages") and not any(home.glob("*.dist-info")):
        return None
    return name, _file_digest(path.parent if path.stem == "__init__" else path, deep=False)


def _file_digest(path: Path, deep: bool) -> str:
    files = sorted(path.rglob("*.py") if deep else path.glob("*.py")) if path.is_dir() else [path]
    return _digest(b"".join(file.read_bytes() for file in files if file.is_file()))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _imported(name: str) -> str | None:
    """The source of a module that a function imports when it runs, and may not have yet."""
    top = name.partition(".")[0]
    if not top or top == _PACKAGE.name or top in sys.stdlib_module_names or top == "__main__":
        return None
    spec = importlib.util.find_spec(top)
    place = spec and next(iter(spec.submodule_search_locations or [spec.origin or ""]))
    if not place:
        return None
    return _file_digest(Path(place), deep=not any(Path(place).parent.glob("*.dist-info")))


def _own(members: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if name not in _BOOKKEEPING}


def _contents(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


class _Pickler(cloudpickle.Pickler):
    """What it writes is only hashed, never loaded."""

    def __init__(self, file: Any) -> None:
        super().__init__(file, protocol=4)
        self._installed = functools.cache(_installed)

    def persistent_id(self, value: Any) -> Any:
        # A set's order, and the key of a tensor's storage, differ from one process to the next.
        if type(value) in (set, frozenset):
            return sorted(map(fingerprint, value))
        if isinstance(value, Tensor):
            return tensors_digest({"": value.to_dense()})
        return "lock" if isinstance(value, _LOCKS) else None

    def reducer_override(self, value: Any) -> Any:
        if value is dict:
            return NotImplemented
        if (state := self._code_of(value)) is None:
            return super().reducer_override(value)
        # As a state, it may refer back to the object itself.
        return dict, (), state

    def _code_of(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            arguments = value.co_varnames, value.co_argcount, value.co_kwonlyargcount
            return (
                value.co_code,
                value.co_consts,
                value.co_names,
                value.co_exceptiontable,
                arguments,
            )
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._installed(value.__name__) or [_own(vars(value))]
        if isinstance(value, type):
            home = self._installed(value.__module__)
            return value.__qualname__, home or (value.__bases__, _own(vars(value)))
        if isinstance(value, functools.cached_property):
            return [value.func]
        # Pickle knows a function under `functools.cache` by its name alone.
        return [value.__wrapped__] if hasattr(type(value), "cache_info") else None

    def _function(self, function: types.FunctionType) -> Any:
        code, known = function.__code__, function.__globals__
        bound = function.__defaults__, function.__kwdefaults__, vars(function)
        cells = list(map(_contents, function.__closure__ or ()))
        if home := self._installed(known.get("__name__")):
            # One that a decorator or a factory made holds what it was given.
            return home, code.co_qualname, (bound, cells) if "<" in code.co_qualname else None
        steps = [step for part in _nested(code) for step in dis.get_instructions(part)]
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        imports = [_imported(step.argval) for step in steps if step.opname == "IMPORT_NAME"]
        return code, bound, cells, imports, [known[name] for name in sorted(names & set(known))]


def fingerprint(value: Any) -> str:
    """Of a function or object: its code, its state, and all that the code refers to by name.

    Raises whatever pickling does if a part cannot be pickled.
    """
    digest = hashlib.sha256()
    _Pickler(types.SimpleNamespace(write=digest.update)).dump(value)
    return SCHEME + digest.hexdigest()[:12]


def tensors_digest(tensors: Mapping[Any, Tensor]) -> str:
    """Of named tensors. Run folders hold these, so the bytes that are hashed must not change."""
    digest = hashlib.sha256()
    for name, tensor in tensors.items():
        array = tensor.numpy(force=True)
        for part in ((name,), (array.shape, str(array.dtype)), (array.tobytes(),)):
            digest.update(repr(part).encode())
    return digest.hexdigest()[:12]


def fingerprint_or_warn(value: Any, name: str, outcome: str) -> str | None:
    """None for a ``value`` that cannot be pickled, with a warning of the ``outcome`` of an edit."""
    try:
        return fingerprint(value)
    except Exception as error:
        # A user's own __reduce__ or __getstate__ may raise anything.
        text = f"{name} cannot be pickled ({type(error).__name__}: {error}), so an edit of it "
        notify(UuraWarning(text + outcome))
        return None
