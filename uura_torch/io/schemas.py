"""Mutable twins of our frozen dataclasses: OmegaConf 2.3 cannot merge into nested frozen ones."""

import dataclasses
import operator
import types
import typing
from functools import cache, reduce
from typing import Any

_ORIGINAL = "original_schema"


@cache
def field_types(schema: Any) -> dict[str, Any]:
    """The type of each field of the dataclass ``schema``, by its name."""
    hints = typing.get_type_hints(schema)
    return {each.name: hints[each.name] for each in dataclasses.fields(schema)}


def _mutable_hint(hint: Any) -> Any:
    if isinstance(hint, types.UnionType):
        return reduce(operator.or_, map(_mutable_hint, typing.get_args(hint)))
    if isinstance(hint, types.GenericAlias):
        origin: Any = typing.get_origin(hint)
        return origin[tuple(map(_mutable_hint, typing.get_args(hint)))]
    return mutable(hint) if isinstance(hint, type) and dataclasses.is_dataclass(hint) else hint


@cache
def mutable(schema: Any, only: str | None = None) -> Any:
    """A dataclass with the fields and defaults of ``schema``, and none of its checks.

    With ``only`` it has just the field of that name.
    """
    hints, fields = field_types(schema), []
    for each in dataclasses.fields(schema):
        if only not in (None, each.name):
            continue
        factory = _mutable_hint(each.default_factory)
        default = dataclasses.field(default=each.default, default_factory=factory)
        fields.append((each.name, _mutable_hint(hints[each.name]), default))
    return dataclasses.make_dataclass(schema.__name__, fields, namespace={_ORIGINAL: schema})


def frozen(value: Any) -> Any:
    """``value`` with every twin in it replaced by an instance of its original."""
    if isinstance(value, list):
        return [frozen(item) for item in value]
    if (schema := getattr(value, _ORIGINAL, None)) is None:
        return value
    return schema(**{name: frozen(item) for name, item in vars(value).items()})
