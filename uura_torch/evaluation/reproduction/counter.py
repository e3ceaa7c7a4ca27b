"""Counting the real multiplications of whatever torch code runs inside a ``with`` block."""

import math
from functools import cache
from typing import Any

from torch import DispatchKey, Tensor
from torch.utils._python_dispatch import TorchDispatchMode

_ELEMENTWISE = {
    *("mul", "div", "addcmul", "addcdiv", "lerp", "pow", "reciprocal", "sqrt", "rsqrt"),
    *("log", "log1p", "log10", "exp", "sigmoid", "tanh", "sin", "cos", "asinh", "_softmax"),
}
# In units of n³: tridiagonal QR with vectors, Golub-Reinsch, and LU.
_CUBIC = {"_linalg_eigh": 4.5, "_linalg_svd": 10.5, "_linalg_solve_ex": 1 / 3, "linalg_inv_ex": 1}
_PRODUCTS = ("mm", "bmm", "mv", "addmv", "addmm", "baddbmm", "dot", "vdot")


def _field_multiplications(name: str, arguments: list[Tensor], output: Tensor) -> float:
    """The textbook count, in multiplications of the operands' own field."""
    if name in _PRODUCTS:
        return output.numel() * arguments[-2].shape[-1]
    if name == "addr":
        return output.numel()
    if name in ("linalg_vector_norm", "prod", "cumprod", "var", "std"):
        return arguments[0].numel() / (2 if arguments[0].is_complex() else 1)
    if name in ("abs", "sgn", "angle") and arguments[0].is_complex():
        return output.numel() * 3 / 4
    if name == "_cdist_forward":
        return output.numel() * arguments[0].shape[-1]
    if name in _CUBIC:
        return _CUBIC[name] * arguments[0].numel() * min(arguments[0].shape[-2:])
    if name == "linalg_cholesky_ex":
        return output.numel() * output.shape[-1] / 6
    if name == "cholesky_inverse":
        return output.numel() * output.shape[-1] / 3
    if name == "linalg_solve_triangular":
        return output.numel() * arguments[0].shape[-1] / 2
    if name == "linalg_qr":
        return arguments[0].numel() * min(arguments[0].shape[-2:])
    if name in ("_fft_c2c", "_fft_r2c", "_fft_c2r"):
        longer = max(arguments[0], output, key=Tensor.numel)
        return longer.numel() * math.log2(longer.shape[-1]) / (2 if name == "_fft_c2c" else 4)
    return output.numel() if name in _ELEMENTWISE else 0


@cache
def _is_composite(operation: Any) -> bool:
    """Whether torch defines ``operation`` by others."""
    return bool(operation.has_kernel_for_dispatch_key(DispatchKey.CompositeImplicitAutograd))


class MultiplicationCounter(TorchDispatchMode):
    """``total`` counts a complex multiplication as 4 real ones, and a division or a root as 1."""

    def __init__(self) -> None:
        super().__init__()
        self.total = 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Inference mode hands over composite operations such as matmul whole.
        if _is_composite(func):
            with self:
                return func.decompose(*args, **(kwargs or {}))
        result = func(*args, **(kwargs or {}))
        output = result[0] if isinstance(result, tuple | list) and result else result
        if isinstance(output, Tensor):
            name = func.overloadpacket.__name__.removesuffix("_")
            tensors = [argument for argument in args if isinstance(argument, Tensor)]
            complex_operands = sum(tensor.is_complex() for tensor in tensors)
            if name in _ELEMENTWISE:
                weight = 2 ** min(complex_operands, 2)
            else:
                weight = 4 if complex_operands or output.is_complex() else 1
            self.total += weight * _field_multiplications(name, tensors, output)
            if name in ("add", "sub") and (kwargs or {}).get("alpha", 1) not in (1, -1):
                self.total += output.numel() * (2 if output.is_complex() else 1)
        return result
