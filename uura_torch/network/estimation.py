"""The channels of messages that are known: the layer without its links."""

from collections.abc import Sequence

import torch
from torch import Tensor

from uura_torch.model.grid import ResourceGrid
from uura_torch.network import thresholds
from uura_torch.network.precision import inverted
from uura_torch.network.receiver import Receiver
from uura_torch.network.smooth import snapshots_along
from uura_torch.network.state import Gaussian, State, Tracks, members_of
from uura_torch.network.tracks import handed_over, rebased
from uura_torch.network.window import Slot, Window

_ITERATIONS = 5


def seeded(state: State, indices: Tensor) -> State:
    """Sure tracks on the codewords ``indices [K, L]``, with nothing known of their channels."""
    clutter, modes, present = state.clutter, state.modes, indices >= 0
    shown = clutter.gamma.gather(1, indices.T.clamp(min=0)).T * present
    gains = (shown.sum(1) / present.sum(1).clamp(min=1)).maximum(clutter.floor.mean())
    cov = (gains[:, None, None] * modes.shares).expand(-1, indices.shape[1], -1).diag_embed() + 0j
    mean = cov.new_zeros(*cov.shape[:3], state.tracks.prediction.mean.shape[-1])
    sure, spectra = present.to(gains), gains[:, None, None] * clutter.spectrum
    held = torch.zeros_like(clutter.gamma).scatter_add(1, indices.T.clamp(min=0), sure.T)
    return state._replace(
        tracks=Tracks(indices, sure, spectra, Gaussian(mean, cov), sure),
        clutter=clutter._replace(gamma=clutter.gamma * (held == 0)),
    )


def _in_window(receiver: Receiver, window: Window, indices: Tensor) -> Tensor:
    """``[K, L, n0, M]``, or ``[K, L, 1, M]`` in flat fading, at a transmit power of 1."""
    layer = receiver.layer
    state = seeded(layer.open(window, layer.blank(window)), indices)
    for _ in range(_ITERATIONS):
        state = rebased(state, window.load)
        clutter, residual, precision = layer.detect(window, state)
        state, tracks = state._replace(clutter=clutter), state.tracks
        nodes = layer.observe(window, state, residual, precision, indices.T[:, :0])
        members, gains = members_of(nodes, len(indices)), tracks.spectra.sum((1, 2))
        snapshots = snapshots_along(nodes.snapshots, members, gains)
        spectra, (mean, cov) = layer.smooth(state.modes, tracks.spectra, snapshots, clutter)
        prediction = Gaussian(clutter.whitener.undo(mean), cov)
        tracks = tracks._replace(spectra=spectra, prediction=prediction)
        state = state._replace(tracks=tracks, clutter=handed_over(state, tracks))
    # The prediction leaves out a sub-slot's own snapshot, which the posterior mean takes in.
    posterior = mean + cov @ inverted(cov + snapshots.cov) @ (snapshots.mean - mean)
    shapes = state.modes.shapes if window.grid else state.modes.shapes[:, :1]
    return shapes.mT @ clutter.whitener.undo(posterior)


def estimate_channels(
    receiver: Receiver, slots: Sequence[Slot], grid: ResourceGrid | None, indices: Tensor
) -> Tensor:
    """The posterior mean of h in y = Σ c·hᵀ + noise, for the messages ``indices [K, L]``.

    It is ``[K, L, M]``, or ``[K, L, n0, M]`` on a grid, in each sub-slot's noise units and for the
    codewords c as they were given. Where a row has no codeword, the other sub-slots predict it.
    """
    y = slots[0].y
    channels = y.new_zeros(*indices.shape, len(y) if grid else 1, y.shape[-1])
    for span in receiver.spans(len(slots)):
        if (rows := (indices[:, span] >= 0).any(1)).any():
            window = receiver.window(slots[span], grid)
            skipped = thresholds.WINDOW_CONTEXT if span.start else 0
            found = _in_window(receiver, window, indices[rows, span])[:, skipped:]
            channels[rows, span.start + skipped : span.stop] = found.to(channels)
    scales = y.real.new_tensor([float(x.power) / x.codebook.mean_energy for x in slots]).sqrt()
    channels = channels * scales[:, None, None]
    return channels if grid else channels[:, :, 0]
