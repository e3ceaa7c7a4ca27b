"""Conversion and checking of what callers pass in. The maths behind trusts its arguments."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError, LimitError, unknown_name
from uura_torch.support.tracing import traced


def _holds_tensors(items: Any) -> bool:
    if isinstance(items, list | tuple):
        return any(map(_holds_tensors, items))
    return isinstance(items, Tensor)


def as_tensor(name: str, value: Any, differentiable: bool = False) -> Tensor:
    """Turn a tensor, a list or any NumPy array into a finite numeric tensor.

    It has no grad unless it is to be ``differentiable``.
    """
    if isinstance(value, Tensor):
        tensor = (value if differentiable else value.detach()).resolve_conj()
    elif differentiable and isinstance(value, list | tuple) and _holds_tensors(value):
        parts = [as_tensor(name, part, True) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{name} is not a regular array of numbers: its parts differ in shape")
        tensor = torch.stack(parts)
    else:
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{name} is not a regular array of numbers: {error}") from error
        if array.dtype.kind not in "iufc":
            raise InputError(f"{name} must hold numbers, not {array.dtype.name}")
        single = array.dtype.itemsize <= (8 if array.dtype.kind == "c" else 4)
        native = {"c": "c8" if single else "c16", "f": "f4" if single else "f8"}
        # The copy settles byte order, negative strides and read-only memory at once.
        tensor = torch.from_numpy(np.array(array, native.get(array.dtype.kind, "i8"), order="C"))
    if tensor.dtype == torch.bool:
        raise InputError(f"{name} must hold numbers, not bool")
    if tensor.is_meta or (differentiable and traced()):
        return tensor
    # A finite sum is the quick proof; only an overflow makes the full test necessary.
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        raise InputError(f"{name} contains NaN or infinite values")
    return tensor


def as_real(name: str, value: Any, differentiable: bool = False) -> Tensor:
    """Like :func:`as_tensor`, for real values; returns double precision."""
    tensor = as_tensor(name, value, differentiable)
    if tensor.is_complex() and (tensor.imag != 0).any():
        raise InputError(f"{name} must be real, not complex")
    return tensor.real.double()


def as_integers(name: str, value: Any) -> Tensor:
    """Like :func:`as_tensor`, for whole numbers, which may be stored as floats."""
    tensor = as_real(name, value)
    if (tensor != tensor.round()).any() or (tensor.abs() > 2**53).any():
        raise InputError(f"{name} must hold whole numbers (up to 2^53)")
    return tensor.long()


def as_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """One real number in ``[low, high]``, from a scalar or a one-element array."""
    if not (type(value) in (int, float) and abs(value) < 1e300):
        value = as_real(name, value)
        if value.numel() != 1:
            raise InputError(f"{name} must be one number, but has shape {list(value.shape)}")
    number = float(value)
    if number < low:
        raise InputError(f"{name} must be at least {low:.10g}, got {number:.10g}")
    if number > high:
        raise LimitError(f"{name} must be at most {high:.10g}, got {number:.10g}")
    return number


def as_positive(name: str, value: Any) -> float:
    """One real number above zero."""
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {number:g}")
    return number


def as_count(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """One whole number in ``[low, high]``."""
    number = as_number(name, value, low, high)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, got {number:g}")
    return int(number)


def as_flag(name: str, value: Any) -> bool:
    """A true boolean: the string ``"false"`` must not switch anything on."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def as_choice(kind: str, value: Any, known: Collection[str]) -> str:
    """One of the names in ``known``."""
    if not isinstance(value, str) or value not in known:
        raise unknown_name(kind, value, known)
    return value


def as_slot_power(value: Any, differentiable: bool = False) -> Tensor:
    """Relative power of each sub-slot, ``[L]``, from a row or a column of positive numbers."""
    power = as_real("slot_power", value, differentiable)
    if power.numel() == 0 or power.numel() != max(power.shape, default=1):
        raise InputError(f"slot_power must have shape [L], got {list(power.shape)}")
    if not traced() and (power <= 0).any():
        raise InputError("slot_power must be positive in every sub-slot")
    return power.flatten()


def check_slot_power(power: Tensor | None, num_slots: int) -> None:
    """Refuse powers that are given for another number of sub-slots."""
    if power is not None and len(power) != num_slots:
        raise InputError(f"slot_power has {len(power)} entries for {num_slots} sub-slots")


@cache
def keyword_names(function: Callable[..., Any]) -> list[str]:
    """The keyword-only parameters of ``function``: these are its options."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]


def check_options(owner: str, options: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse an option that ``owner`` does not have."""
    for name in options:
        as_choice(f"{owner} option", name, known)
