"""Typed configs: a YAML file and ``key=value`` overrides, merged onto a dataclass by OmegaConf."""

import codecs
import dataclasses
import io
import os
import re
import types
import typing
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.named_codebooks import is_matrix, name_of_codebook
from uura_torch.io.schemas import field_types, frozen, mutable
from uura_torch.io.versions import check_version
from uura_torch.model.grid import ResourceGrid
from uura_torch.support.checks import as_choice
from uura_torch.support.paths import as_path
from uura_torch.support.shipped import locate

Schema = TypeVar("Schema")

_MAX_BYTES = 2**20
_INVISIBLE = ("Zs", "Zl", "Zp", "Cf", "Cc")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Overrides that are taken as typed: `out=007` names a folder, not the number 7.
_VERBATIM = ("out", "scheduler")
# These are too, if they name a file: its name may hold `#`, `:` or brackets.
_FILES = ("channels", "init", "checkpoint")


def read_text(path: Path) -> str:
    """A text file in UTF-8, or in the UTF-16 or UTF-32 that its first bytes announce."""
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES // 2**20} MiB, too large for a config")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: not valid {error.encoding}; save it as UTF-8"
        ) from error


@contextmanager
def _explained(source: str) -> Iterator[None]:
    try:
        yield
    except OmegaConfBaseException as error:
        where = f"{error.full_key}: " if error.full_key else ""
        raise InputError(f"{source}: {where}{str(error).splitlines()[0]}") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        odd = "cannot start" in str(error.problem)
        hint = " (a tab? indent with spaces. A ` or @ needs quotes)" if odd else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}{hint}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source}: not valid YAML: {error}") from error


def _invisible(text: str) -> str | None:
    """The first character that looks like a space or like nothing, outside quotes and comments."""
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.sub(r"""(^|[\s\[{,])("(\\.|[^"\\])*"|'[^']*')""", " ", line)
        for character in re.sub(r"(^|[ \t])#.*", "", bare):
            if not character.isascii() and unicodedata.category(character) in _INVISIBLE:
                name = unicodedata.name(character, "control character").lower()
                return (
                    f"line {number} holds an invisible U+{ord(character):04X} ({name}); delete it "
                    "or type a plain space"
                )
    return None


def read_yaml(path: Path) -> DictConfig:
    """The mapping in a YAML file."""
    with _explained(str(path)):
        try:
            tree = OmegaConf.load(io.StringIO(read_text(path)))
        except OSError as error:
            if error.errno is not None:
                raise
            tree = OmegaConf.create([])
    if not isinstance(tree, DictConfig) or len(tree) == 0:
        raise InputError(f"{path} is empty or does not hold 'key: value' settings")
    return tree


def apply_overrides(tree: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    """``tree`` with ``key=value`` overrides applied and interpolations resolved."""
    verbatim = {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not key:
            raise InputError(f"expected key=value, got {override!r}")
        if key == "channel_axes" and value.startswith("["):
            value = f'"{value}"'
        if key in _VERBATIM or (key in _FILES and value and os.path.lexists(as_path(value))):
            verbatim[key] = value
            continue
        with _explained(repr(override)):
            if key == "scenario.codebook" and value and os.path.lexists(as_path(value)):
                OmegaConf.update(tree, key, _conform(value, str, key), merge=False)
                continue
            parsed = OmegaConf.to_container(OmegaConf.from_dotlist([f"value={value}"]))
            try:
                OmegaConf.update(tree, key, typing.cast(dict, parsed)["value"], merge=False)
            except (TypeError, ValueError, IndexError) as error:
                raise InputError(f"{override!r}: {str(error).splitlines()[0]}") from error
    with _explained("config"):
        return {**typing.cast(dict, OmegaConf.to_container(tree, resolve=True)), **verbatim}


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, int | float | str)


def _conform(value: Any, hint: Any, path: str) -> Any:
    """Refuse unknown keys, read ``1e3`` as an integer where one is due, and protect ``${``."""
    if isinstance(hint, types.UnionType):
        if value is None:
            return None
        hint = next(option for option in typing.get_args(hint) if option is not type(None))
    if dataclasses.is_dataclass(hint):
        if not isinstance(value, Mapping):
            raise InputError(f"{path.rstrip('.')} must hold 'key: value' settings, got {value!r}")
        hints = field_types(typing.cast(Any, hint))
        for key in value:
            if key not in hints:
                as_choice("key", f"{path}{key}", [path + name for name in hints])
        return {key: _conform(item, hints[key], f"{path}{key}.") for key, item in value.items()}
    inner = typing.get_args(hint)[-1] if typing.get_args(hint) else Any
    if isinstance(value, Mapping):
        if typing.get_origin(hint) is list:
            raise InputError(f"{path.rstrip('.')} must be a list")
        return {key: _conform(item, inner, f"{path}{key}.") for key, item in value.items()}
    if isinstance(value, list | tuple):
        if typing.get_origin(hint) is dict:
            raise InputError(f"{path.rstrip('.')} must hold 'key: value' settings, not a list")
        return [_conform(item, inner, f"{path}{index}.") for index, item in enumerate(value)]
    if value is not None and typing.get_origin(hint) is list:
        return [_conform(value, inner, path)]
    if value == "???":
        raise InputError(f"{path.rstrip('.')} is '???': give it a value")
    if hint is int and isinstance(value, float) and value.is_integer():
        return int(value)
    return value.replace("${", r"\${") if isinstance(value, str) else value


@cache
def _default_of(schema: Any, name: str) -> DictConfig:
    """The typed config that holds only the field ``name`` of ``schema``."""
    return OmegaConf.structured(mutable(schema, name))


def _converted(schema: Any, name: str, *given: Any) -> Any:
    """The ``given`` value of a field in the field's type, or its default if none is given."""
    changes = ({name: value} for value in given)
    return getattr(OmegaConf.to_object(OmegaConf.merge(_default_of(schema, name), *changes)), name)


# OmegaConf copies all that it merges, and a sweep builds nearly the same scenario for each frame.
_converted_before = lru_cache(maxsize=4096, typed=True)(_converted)


def build(schema: type[Schema], settings: Mapping[str, Any]) -> Schema:
    """An instance of the dataclass ``schema`` from plain settings, with every type checked."""
    kind: Any = schema
    if "version" in field_types(kind):
        check_version("config", settings.get("version", 1))
    settings, fields = _conform(settings, kind, ""), {}
    with _explained("config"):
        for name in field_types(kind):
            given = [settings[name]] if name in settings else []
            convert = _converted_before if all(map(_is_scalar, given)) else _converted
            fields[name] = deepcopy(convert(kind, name, *given))
        return schema(**{name: frozen(value) for name, value in fields.items()})


@contextmanager
def blaming_invisible(
    folder: str, name: str | Path | None, overrides: Sequence[str]
) -> Iterator[None]:
    """If the block refuses a config, name an invisible character in it as the likely cause."""
    try:
        yield
    except InputError as error:
        sources = {repr(override): override for override in overrides}
        with suppress(InputError):
            path = locate("config", name, f"configs/{folder}", ".yaml")
            sources[str(path)] = read_text(path)
        for source, text in sources.items():
            if found := _invisible(text):
                raise InputError(f"{source}, {found}. It may be why: {error}") from error
        raise


def load_settings(folder: str, name: str | Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The plain settings of a YAML file or of a config shipped in ``configs/<folder>``."""
    path = locate("config", name, f"configs/{folder}", ".yaml")
    return apply_overrides(read_yaml(path), overrides)


def to_yaml(settings: Mapping[str, Any]) -> str:
    """YAML that :func:`load_settings` reads back as the same settings."""
    return OmegaConf.to_yaml(OmegaConf.create(_conform(settings, Any, "")))


def _named(codebook: Any) -> Any:
    """A matrix, or each one of a sweep's list, by its name."""
    if isinstance(codebook, list | tuple):
        return list(map(_named, codebook))
    return name_of_codebook(codebook) if is_matrix(codebook) else codebook


def plain(value: Any) -> Any:
    """Settings as OmegaConf takes them: no dataclasses, arrays, tuples, ranges or paths."""
    if isinstance(value, ResourceGrid):
        return str(value)
    if dataclasses.is_dataclass(value) and not callable(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        # One that holds functions is a user's object, and no group of settings.
        return value if any(map(callable, fields.values())) else plain(fields)
    if isinstance(value, Mapping):
        if isinstance(grid := value.get("grid"), ResourceGrid):
            value = {**value, "subcarrier_spacing_hz": grid.subcarrier_spacing_hz}
        return {key: plain(_named(x) if key == "codebook" else x) for key, x in value.items()}
    if isinstance(value, list | tuple | range | ListConfig):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
