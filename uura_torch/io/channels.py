"""A user's own channels, ray-traced or measured, for training."""

import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.readers import read_variables
from uura_torch.model.codebook import abs2
from uura_torch.support.checks import as_tensor

MIN_SLOTS = 3
_USUAL_AXES = {3: "LKM", 4: "DLKM"}


def load_channels(path: Path, name: str | None = None, axes: str | None = None) -> Tensor:
    """The file's channels as ``[users, versions, L, M]``.

    ``axes`` orders L (time), K (users) and M (antennas), and optionally D (drops, each with other
    users) and F (subcarriers, or any other versions of the same users).
    """
    variables = read_variables(path)
    stored = variables.find(("channels", "h", ""), name, "channel_name=")
    if not isinstance(stored, np.ndarray):
        raise InputError(
            f"{path} has no variable channels or H (found: {variables.listing()}); name it with "
            "channel_name="
        )
    channels = as_tensor(f"the array of channels in {path}", stored)
    shape = list(channels.shape)
    order = re.sub(r"[\s,x×\[\]]", "", axes).upper() if axes else _USUAL_AXES.get(len(shape), "")
    if (
        len(set(order)) != len(shape)
        or len(order) != len(shape)
        or not set("LKM") <= set(order) <= set("LKMDF")
    ):
        raise InputError(
            f"the channels in {path} have shape {shape}; expected [L, K, M] or [D, L, K, M], or "
            "channel_axes= with one of L, K, M, D and F for each axis"
        )
    if not channels.is_complex():
        raise InputError(f"the channels in {path} are real; complex coefficients are needed")
    sizes = dict(zip(order, shape, strict=True))
    if sizes["L"] < MIN_SLOTS or 0 in shape:
        raise InputError(
            f"the channels in {path} are too short: shape {shape} as {','.join(order)} has "
            f"{sizes['L']} time steps, and training needs {MIN_SLOTS} and no empty axis"
        )
    full = order + "".join(axis for axis in "DF" if axis not in order)
    channels = channels.reshape(*shape, *[1] * (5 - len(shape)))
    channels = channels.permute([full.index(axis) for axis in "DKFLM"]).flatten(0, 1)
    channels = channels.to(torch.complex128)
    silent = abs2(channels).sum((2, 3)).eq(0).any(1).nonzero()[:, 0]
    if len(silent):
        raise InputError(
            f"{len(silent)} user(s) in {path} have a channel of zeros, the first being number "
            f"{int(silent[0])} (from 0); remove them"
        )
    return channels
