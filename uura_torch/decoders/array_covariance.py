"""A full-rank channel covariance from one snapshot of a uniform linear array."""

import torch
from torch import Tensor

from uura_torch.model.codebook import abs2

# Without a floor, Log would magnify the random level of directions that carry nothing.
_LOADING = 0.003


def snapshot_covariance(values: Tensor, num_tapers: int) -> Tensor:
    """``[S, M]`` to Toeplitz HPD ``[S, M, M]``: the mean autocorrelation under sine tapers.

    One snapshot has rank 1. The tapers smooth its angular spectrum over about ``num_tapers``
    beamwidths while leaking little power to other directions; a diagonal load does the rest.
    """
    count = values.shape[-1]
    position = torch.arange(count, device=values.device)
    orders = position[:num_tapers, None] + 1
    tapers = torch.sin((orders * (position + 1)).double() * (torch.pi / (count + 1)))
    tapers = tapers / tapers.norm(dim=-1, keepdim=True)
    if len(values) == 0:
        return values.new_zeros(0, count, count)
    spectrum = abs2(torch.fft.fft(values[:, None] * tapers, 2 * count)).mean(1)
    lags = torch.fft.ifft(spectrum)
    lags[:, 0] *= 1 + _LOADING
    return lags[:, position[:, None] - position]
