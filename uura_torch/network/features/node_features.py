"""The features of a node, as a head and as a tail.

Each function takes a :class:`Sides`, and gives a number or a tensor that broadcasts to ``[2, L,
N]``. Those that call ``log_ratio`` give a quarter of the logarithm that their formula names.
"""

import math

from torch import Tensor

from uura_torch.model.codebook import energy_of, power_of
from uura_torch.network import thresholds
from uura_torch.network.beams import smoothed
from uura_torch.network.features.scales import log_ratio, size_of
from uura_torch.network.features.sides import Sides


def snr(sides: Sides) -> Tensor:
    """ln(energy / noise) of the node's snapshot in the first mode."""
    return log_ratio(sides.energy[..., 0] / sides.noise)


def snr_of_all_modes(sides: Sides) -> Tensor:
    """ln of the mean of energy / noise over the snapshot's leading modes."""
    return log_ratio((sides.energy / sides.snapshots.variance).mean(-1))


def first_mode_share(sides: Sides) -> Tensor:
    """ln of the share of the snapshot's energy that lies in the first mode."""
    return log_ratio(sides.energy[..., 0] / sides.energy.sum(-1))


def gain_over_side(sides: Sides) -> Tensor:
    """ln(the node's gain / its side's mean gain)."""
    return log_ratio(sides.own_gain / sides.gain)


def noise_over_usual(sides: Sides) -> Tensor:
    """ln(the snapshot's noise / the median noise of its sub-slot), which a collision raises."""
    return log_ratio(sides.noise / sides.usual_noise)


def share_of_codeword(sides: Sides) -> Tensor:
    """ln(the node's energy / that of all nodes and messages on its codeword)."""
    return log_ratio(sides.energy[..., 0] / (sides.on_codeword[..., 0] + 1e-12))


def clutter_on_codeword(sides: Sides) -> Tensor:
    """ln(γ / the median noise + 0.1), for the gain γ on the codeword that no track explains."""
    gamma = sides.state.clutter.gamma.gather(1, sides.nodes.indices.clamp(min=0))
    return log_ratio((gamma.to(sides.noise) + sides.usual_noise / 10) / sides.usual_noise)


def anisotropy(sides: Sides) -> Tensor:
    """ln of how far the snapshot's covariance across the antennas is from white."""
    return log_ratio(sides.covariances.own_anisotropy)


def anisotropy_of_side(sides: Sides) -> Tensor:
    """ln of how far the side's mean covariance across the antennas is from white."""
    return log_ratio(sides.covariances.anisotropy / sides.length)


def filtered_share(sides: Sides) -> Tensor:
    """ln(the energy of the node's channel given its side / that of its snapshot)."""
    return log_ratio(power_of(sides.filtered) / sides.energy[..., 0])


def predictable_share(sides: Sides) -> Tensor:
    """ln(the energy of the forecast across the cut / the side's gain)."""
    return log_ratio(power_of(sides.forecast.mean).sum(-1) / sides.gain)


def beam_flatness(sides: Sides) -> Tensor:
    """ln(geometric mean / arithmetic mean) of the side's smoothed power over the beams."""
    geometric = smoothed(sides.beam_power).log().mean(-1).exp()
    return log_ratio(geometric / sides.history.level[..., 0])


def gain_spread(sides: Sides) -> Tensor:
    """ln(the variance of ln gain over the side + 0.001)."""
    return log_ratio(sides.log_gain_variance.clamp(min=0) + 1e-3)


def shortness(sides: Sides) -> Tensor:
    """1 / the side's number of nodes."""
    return 1 / sides.length


def goes_on(sides: Sides) -> Tensor:
    """1 if the node's track goes on across the cut."""
    return (sides.neighbour >= 0).float()


def forecast_doubt(sides: Sides) -> Tensor:
    """ln(the variance of the forecast across the cut / the side's gain)."""
    return sides.forecast_doubt


def snr_of_side(sides: Sides) -> Tensor:
    """The mean of ln(energy / noise) over the side."""
    return sides.mean_log_snr


def held(sides: Sides) -> Tensor:
    """1 if a track holds the node."""
    return (sides.nodes.track >= 0).float()


def tracks_on_codeword(sides: Sides) -> Tensor:
    """How many tracks have the node's codeword."""
    return sides.on_codeword[..., 1]


def excess(sides: Sides) -> Tensor:
    """asinh(z/2), where the codeword stands out of the residual by z standard deviations."""
    return (sides.nodes.excess.to(sides.noise) / 2).asinh()


def significance(sides: Sides) -> Tensor:
    """asinh(z/2)/2 for z = (energy / noise - 1)·√M, in standard deviations of an idle node."""
    deviations = (sides.energy[..., 0] / sides.noise - 1) * sides.effective_antennas**0.5
    return (deviations / 2).asinh() / 2


def doppler_shift(sides: Sides) -> Tensor:
    """The size of the side's Doppler shift, in cycles over a sub-slot."""
    return sides.cycles[..., 0].abs()


def delay(sides: Sides) -> Tensor:
    """asinh(2τ) of the side's delay τ in cycles over the band. An alias's is often negative."""
    return (2 * sides.cycles[..., 1]).asinh()


def coherence_in_time(sides: Sides) -> Tensor:
    """The size of the side's channel correlation from one symbol to the next."""
    return size_of(sides.drift[..., 0])


def coherence_in_band(sides: Sides) -> Tensor:
    """The size of the side's channel correlation from one subcarrier to the next."""
    return size_of(sides.drift[..., 1])


def antennas(sides: Sides) -> float:
    """ln(M / 32), with M at most 400."""
    return math.log(min(sides.window.y.shape[-1], 400) / 32)


def independent_antennas(sides: Sides) -> Tensor:
    """ln(the independent antennas that the array is worth / M)."""
    return (sides.effective_antennas / sides.window.y.shape[-1]).log()


def codebook_size(sides: Sides) -> float:
    """ln(2^J / 4096)/2, with J between 8 and 17."""
    return math.log(min(max(sides.window.energy.shape[1], 256), 2**17) / 4096) / 2


def on_a_grid(sides: Sides) -> float:
    """1 if channels vary within a sub-slot."""
    return float(sides.window.grid is not None)


def window_shortness(sides: Sides) -> float:
    """1 / L."""
    return 1 / len(sides.slots)


def typical_correlation(sides: Sides) -> Tensor:
    """|ρ| of a typical user's channel from one sub-slot to the next."""
    phasors = (2j * math.pi * sides.state.modes.atoms.dopplers).exp()
    return (sides.state.clutter.spectrum.sum(1) * phasors).sum().abs()


def typical_first_mode(sides: Sides) -> Tensor:
    """The share of a typical user's power that lies in the first mode."""
    return sides.state.modes.shares[0]


def settled_messages(sides: Sides) -> float:
    """ln(1 + the number of messages that are no longer linked anew)/4."""
    return math.log1p(len(sides.settled.indices)) / 4


def noise_floor(sides: Sides) -> Tensor:
    """ln(the sub-slot's white floor / the stated noise), with that ratio from 0.5 to 1,000."""
    return log_ratio((sides.state.clutter.floor / sides.window.noise).clamp(0.5, 1e3))[:, None]


def residual_level(sides: Sides) -> Tensor:
    """ln(the residual's power / what its covariance expects)."""
    return log_ratio(sides.level)[:, None]


def load(sides: Sides) -> Tensor:
    """The sub-slot's tracks / n0, up to 2."""
    count = (sides.nodes.track >= 0).sum(1, True) + len(sides.settled.indices)
    return (count / sides.window.y.shape[1]).clamp(max=2)


def starts_at_any_time(sides: Sides) -> float:
    """1 if a message may begin in any sub-slot."""
    return float(sides.window.turnover > 0)


def turnover(sides: Sides) -> float:
    """2·√(the share of the messages that end in each sub-slot)."""
    return 2 * sides.window.turnover**0.5


def nearness_to_the_end(sides: Sides) -> Tensor:
    """1 / (1 + the window's sub-slots across the cut)."""
    return 1 / (len(sides.slots) - sides.slots_behind)


def side_is_whole(sides: Sides) -> Tensor:
    """1 if the side reaches all the way to its end of the window."""
    return (sides.length > sides.slots_behind).float()


def damping(sides: Sides) -> Tensor:
    """ln(the snapshot's energy before the whitening / after it), over the same for white noise.

    It is large for a node that comes from an interferer's direction.
    """
    whitener, first = sides.state.clutter.whitener, sides.snapshots.mean[:, :, 0]
    before, after = (energy_of(x) + 1e-12 for x in (whitener.undo(first), first))
    return log_ratio(before / (after * whitener.noise_gain))


def interference(sides: Sides) -> Tensor | float:
    """ln of the mean power on an antenna that the whitening brings down to 1."""
    gain = sides.state.clutter.whitener.noise_gain
    return log_ratio(gain) if isinstance(gain, Tensor) else 0.0


def antennas_beyond(sides: Sides) -> float:
    """ln(M / 256) for an array that is too large to be whitened, and else 0."""
    return math.log(max(sides.window.y.shape[-1] / thresholds.MOST_ANTENNAS, 1))


def codeword_shortness(sides: Sides) -> float:
    """J / n0, which says how alike the codewords are."""
    return math.log2(sides.window.energy.shape[1]) / sides.window.y.shape[1]


ALL = (
    snr,
    snr_of_all_modes,
    first_mode_share,
    gain_over_side,
    noise_over_usual,
    share_of_codeword,
    clutter_on_codeword,
    anisotropy,
    anisotropy_of_side,
    filtered_share,
    predictable_share,
    beam_flatness,
    gain_spread,
    shortness,
    goes_on,
    forecast_doubt,
    snr_of_side,
    held,
    tracks_on_codeword,
    excess,
    significance,
    doppler_shift,
    delay,
    coherence_in_time,
    coherence_in_band,
    antennas,
    independent_antennas,
    codebook_size,
    on_a_grid,
    window_shortness,
    typical_correlation,
    typical_first_mode,
    settled_messages,
    noise_floor,
    residual_level,
    load,
    starts_at_any_time,
    turnover,
    nearness_to_the_end,
    side_is_whole,
    damping,
    interference,
    antennas_beyond,
    codeword_shortness,
)
"""In the order of the columns that stored receivers have."""
