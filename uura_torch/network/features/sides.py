"""What each node knows from its own side of a cut between two sub-slots.

Looking forwards, a node is the *head* of all that came before it in its track. Looking backwards it
is the *tail* of all that comes after. That part of the track is its *side*.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from uura_torch.model.codebook import abs2, power_of
from uura_torch.network import thresholds
from uura_torch.network.beams import BeamHistory, beam_history, beams_of
from uura_torch.network.chain_sums import Adder, accumulated, across, behind
from uura_torch.network.features.covariances import compare_covariances
from uura_torch.network.features.forecasts import one_sided, two_sided
from uura_torch.network.features.scales import log_ratio, phase_of
from uura_torch.network.state import Gaussian, Nodes, State, Tracks, members_of
from uura_torch.network.window import Window


def _added_in_phase(own: Tensor, earlier: Tensor) -> Tensor:
    return own + earlier * phase_of((earlier.conj() * own).sum(-1, True))


class Sides:
    """The statistics of a layer's ``[L, N]`` nodes, from which node features are made.

    A leading axis of 2 holds each node as a head, and then as a tail. All are in the precision of
    the weights, and those that only some features need are worked out when first read.
    """

    def __init__(
        self, window: Window, state: State, nodes: Nodes, settled: Tracks, level: Tensor
    ) -> None:
        self.window, self.state, self.nodes = window, state, nodes
        self.settled = settled
        """The messages that have no nodes."""
        self.level = level
        """``[L]``: the residual's power over what its covariance expects."""
        self.effective_antennas = state.clutter.whitener.effective_antennas
        """How many independent antennas the array is worth."""

        members = pad(members_of(nodes, len(state.tracks.indices)), (1, 1, 0, 1), value=-1)
        self.slots = torch.arange(len(level), device=level.device)[:, None]
        """``[L, 1]``: the sub-slots' numbers."""
        self.neighbour = torch.stack([members[nodes.track, self.slots + 1 + by] for by in (1, -1)])
        """``[2, L, N]``: the node across the cut in the same track, or -1."""

        exact = nodes.snapshots.leading(thresholds.LEADING_MODES)
        shares = state.modes.shares[: exact.mean.shape[2]]
        by_mode = (power_of(exact.mean) - exact.variance).maximum(exact.variance / 8)
        own_gain = by_mode @ (shares / shares.square().sum())
        parts = *one_sided(state, nodes, exact, own_gain), *exact
        mean, cov, filtered, *snapshots = (x.to(window.dtype.to_complex()) for x in parts)
        self.own_gain = own_gain.to(window.dtype)
        """``[L, N]``: the gain that the node's snapshot shows."""
        self.snapshots = Gaussian(*snapshots)
        """``[L, N, D, ...]``: the nodes' channels in the leading modes, and their noise."""
        self.forecast = Gaussian(mean, cov)
        """``[2, L, N, D, ...]``: the channel across the cut, from this side alone."""
        self.filtered = filtered
        """``[2, L, N, M]``: the node's channel in the first mode, given its side."""
        self.energy = power_of(self.snapshots.mean).maximum(self.snapshots.variance / 4)
        """``[L, N, D]``: the snapshot's on one antenna, noise included."""
        self.noise = self.snapshots.variance[..., 0]
        """``[L, N]``: the variance of the snapshot's noise in the first mode."""
        self.beams = beams_of(state.clutter.whitener.undo(self.snapshots.mean[:, :, 0]))
        """``[L, N, B]``: the snapshot's first mode in each beam, without the whitening."""

        log_gain, log_snr = self.own_gain.log(), log_ratio(self.energy[..., 0] / self.noise)
        scalars = [torch.ones_like(log_gain), log_gain, log_gain.square(), self.noise, log_snr]
        self._sums = self.summed(torch.cat([torch.stack(scalars, -1), abs2(self.beams)], -1))
        self.length = self._sums[..., 0]
        """``[2, L, N]``: the side's number of nodes."""
        means = self._sums / self._sums[..., :1]
        self.gain = means[..., 1].exp()
        """``[2, L, N]``: the geometric mean of the side's gains."""
        self.log_gain_variance = means[..., 2] - means[..., 1].square()
        """``[2, L, N]``: the variance of their logarithms."""
        self.mean_log_snr = means[..., 4]
        """``[2, L, N]``: the mean of ln(energy/noise)/4 over the side."""
        self.beam_power = means[..., 5:]
        """``[2, L, N, B]``: the side's mean power in each beam."""
        self.forecast_doubt = log_ratio(self.forecast.variance.sum(-1) / self.gain)
        """``[2, L, N]``: ln(the forecast's variance / gain)/4."""
        self.history = self._beam_history(means[..., 3:4])
        """What the forecaster of the beams is given."""

        self.covariances = compare_covariances(
            window, self.snapshots, self.energy, self.neighbour[..., : nodes.num_held]
        )
        """The covariances across the antennas, and how alike they are across each cut."""

    def summed(self, values: Tensor, add: Adder = torch.add) -> Tensor:
        """The sum of ``values [L, N, C]`` or ``[2, L, N, C]`` over each side, ``[2, L, N, C]``."""
        values, held = values.expand(2, *values.shape[-3:]), self.nodes.num_held
        of_held = accumulated(values[:, :, :held], self.neighbour[..., :held], add)
        return torch.cat([of_held, values[:, :, held:]], 2)

    def _beam_history(self, mean_noise: Tensor) -> BeamHistory:
        whitener, neighbour = self.state.clutter.whitener, self.neighbour
        steps = self.beams * behind(self.beams.expand(2, -1, -1, -1), neighbour).conj()
        # The other direction's sum, two nodes on, is the track beyond the sub-slot across the cut.
        whole = self._sums + across(across(self._sums.flip(0), neighbour), neighbour)
        noise_gain = torch.ones_like(self.beam_power[0, 0, 0])
        if whitener.inverse is not None:
            noise_gain = abs2(beams_of(whitener.inverse.to(self.beams.dtype))).sum(0)
        facts = [1 / self.length, (neighbour >= 0).float(), self.forecast_doubt, self.mean_log_snr]
        return beam_history(
            self.beam_power,
            (whole / whole[..., :1])[..., 5:],
            self.summed(steps) / (self.length[..., None] - 1).clamp(min=1),
            mean_noise * noise_gain,
            beams_of(whitener.undo(self.filtered)),
            beams_of(whitener.undo(self.forecast.mean[..., 0, :])),
            torch.stack(facts, -1),
        )

    @cached_property
    def bridge(self) -> Gaussian:
        """``[2, L, N, D, ...]``: the channel across the cut, from all the rest of the track."""
        return two_sided(self.state, self.nodes, self.forecast, self.neighbour)

    @cached_property
    def previous(self) -> Tensor:
        """``[2, L, N, M]``: ``filtered`` one node back, unspoilt by a collision on this one."""
        return behind(self.filtered, self.neighbour)

    @cached_property
    def direction(self) -> Tensor:
        """``[2, L, N, M]``: the sum of the side's snapshots in the first mode, each in phase."""
        return self.summed(self.snapshots.mean[:, :, 0], _added_in_phase)

    @cached_property
    def drift(self) -> Tensor:
        """``[2, L, N, 2]``: the side's channel correlation over a symbol and over a subcarrier."""
        (x, _), modes = self.snapshots, self.state.modes
        if modes.atoms.steps is None:
            return x.new_zeros(2, *x.shape[:2], 2)
        shapes = modes.shapes[: x.shape[2]]
        shifts = (shapes.conj() @ modes.atoms.steps @ shapes.mT / shapes.shape[1]).to(x)
        signal_share = (1 - self.snapshots.variance / self.energy).clamp(min=0.1)
        rows = x * signal_share.sqrt()[..., None]
        shifted = (rows.conj() @ rows.mT).flatten(2) @ shifts.flatten(1).T / rows.shape[-1]
        sums = self.summed(torch.cat([shifted, (signal_share * self.energy).sum(-1, True)], -1))
        return sums[..., :2] / (sums[..., 2:].real + 1e-20)

    @cached_property
    def cycles(self) -> Tensor:
        """``[2, L, N, 2]``: the phase of ``drift`` in cycles over the sub-slot and the band."""
        grid = self.window.grid
        sizes = (grid.num_symbols, grid.num_subcarriers) if grid else (1, 1)
        return (self.drift + 1e-9).angle() * self.gain.new_tensor(sizes) / (2 * math.pi)

    @cached_property
    def usual_noise(self) -> Tensor:
        """``[L, 1]``: the median of ``noise`` over a sub-slot's nodes."""
        return self.noise.where(self.nodes.indices >= 0, torch.nan).nanmedian(1, True).values

    @cached_property
    def on_codeword(self) -> Tensor:
        """``[L, N, 2]``: the energy of all on the node's codeword, and how many tracks."""
        nodes, settled, dtype = self.nodes, self.settled, self.window.dtype
        words = torch.cat([nodes.indices.where(nodes.indices >= 0, -2), settled.indices.T], 1)
        of_nodes = torch.stack([self.energy[..., 0], (nodes.track >= 0).float()], -1)
        gains = (settled.spectra.sum((1, 2)) * self.state.modes.shares[0]).to(dtype)
        of_settled = torch.stack([gains, torch.ones_like(gains)], -1).expand(len(words), -1, -1)
        same = (nodes.indices[:, :, None] == words[:, None]).to(dtype)
        return same @ torch.cat([of_nodes, of_settled], 1)

    @cached_property
    def slots_behind(self) -> Tensor:
        """``[2, L, 1]``: how many sub-slots of the window lie before a head, or after a tail."""
        return torch.stack([self.slots, len(self.slots) - 1 - self.slots])
