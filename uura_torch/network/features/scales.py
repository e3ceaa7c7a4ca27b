"""Functions that bring ratios, sizes and phases into a range that a network can learn from."""

from torch import Tensor

from uura_torch.model.codebook import abs2, energy_of


def log_ratio(x: Tensor) -> Tensor:
    """ln(x)/4, for a positive ratio x that is kept between 10⁻⁶ and 10⁸."""
    return x.clamp(1e-6, 1e8).log() / 4


def size_of(x: Tensor) -> Tensor:
    """|x|, with derivatives of any order at the zeros that padding has."""
    return x.where(x != 0, 1).abs() * (x != 0) if x.requires_grad else x.abs()


def phase_of(x: Tensor) -> Tensor:
    """x / |x|, with derivatives of any order at the zeros that padding has."""
    return x.where(x != 0, 1).sgn() * (x != 0) if x.requires_grad else x.sgn()


def unit(x: Tensor) -> Tensor:
    """Complex vectors ``[..., C]`` scaled to a norm of 1."""
    return x * (energy_of(x)[..., None] + 1e-16).rsqrt()


def alignment(cosine: Tensor, num_antennas: Tensor) -> Tensor:
    """-M ln(1 - |cos|²): the log-likelihood ratio of two vectors being parallel but for noise."""
    return -num_antennas * (1 - abs2(cosine)).clamp(min=1e-5).log()


def asinh(x: Tensor) -> Tensor:
    """About x near zero, and logarithmic beyond. Torch's own ``asinh`` is many times slower."""
    if x.requires_grad:
        return x.asinh()
    return (x.abs() + (x * x + 1).sqrt()).log().copysign(x)
