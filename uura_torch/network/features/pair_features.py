"""The features of a pair that are no log-likelihood ratios; ``evidence`` has those.

Each function gives ``[E]``. Those with an ``end`` let that end predict the other: x is then the
other end's snapshot, and μ the forecast of it. M counts the independent antennas, D the modes and B
the beams.
"""

import torch
from torch import Tensor

from uura_torch.model.codebook import abs2
from uura_torch.network.beams import smoothed
from uura_torch.network.features.channel_model_score import channel_model_scores
from uura_torch.network.features.pairs import HEAD, TAIL, ForecastFit, PairView
from uura_torch.network.features.scales import alignment, log_ratio, size_of, unit


def _misfit(pairs: PairView, fit: ForecastFit) -> Tensor:
    """ln(the squared error / its expected value), for each mode."""
    num_modes = pairs.sides.energy.shape[-1]
    return log_ratio(fit.misfit / num_modes) * 4


def _significance(pairs: PairView, fit: ForecastFit) -> Tensor:
    """asinh(z/2), where z = Re cos(μ, x)·√M is in standard deviations of chance."""
    return (fit.cosine.real * pairs.effective_antennas**0.5 / 2).asinh()


def forecast_misfit(pairs: PairView, end: int) -> Tensor:
    """ln(‖x - μ‖² / D) in the metric of the side's forecast: 0 if x fits as expected."""
    return _misfit(pairs, pairs.forecast_fit(end))


def forecast_cosine(pairs: PairView, end: int) -> Tensor:
    """Re cos(μ, x) for the side's forecast."""
    return pairs.forecast_fit(end).cosine.real


def forecast_phase_error(pairs: PairView, end: int) -> Tensor:
    """asinh(|Im cos(μ, x)|·√M) for the side's forecast."""
    return (pairs.forecast_fit(end).cosine.imag.abs() * pairs.effective_antennas**0.5).asinh()


def forecast_significance(pairs: PairView, end: int) -> Tensor:
    """asinh(Re cos(μ, x)·√M / 2) for the side's forecast."""
    return _significance(pairs, pairs.forecast_fit(end))


def forecast_rest(pairs: PairView, end: int) -> Tensor:
    """ln(the energy of x at right angles to the side's forecast μ / D)/2."""
    fit = pairs.forecast_fit(end)
    num_modes = pairs.sides.energy.shape[-1]
    return log_ratio(fit.observed * (1 - abs2(fit.cosine)) / num_modes) * 2


def forecast_amplitude_error(pairs: PairView, end: int) -> Tensor:
    """ln(M·|μᴴ(x - μ)|² / ‖μ‖² + 0.1)/4: how far x is off along the side's forecast."""
    fit = pairs.forecast_fit(end)
    error = abs2(fit.cross - fit.promised) / fit.promised
    return log_ratio(error * pairs.effective_antennas + 0.1)


def forecast_match(pairs: PairView, end: int) -> Tensor:
    """asinh(Re(μᴴx)/‖μ‖·√M / 2)/2: a filter that is matched to the side's forecast."""
    fit = pairs.forecast_fit(end)
    return (fit.cross.real * fit.promised.rsqrt() * pairs.effective_antennas**0.5 / 2).asinh() / 2


def bridge_misfit(pairs: PairView, end: int) -> Tensor:
    """ln(‖x - μ‖² / D) in the metric of the prediction from all the rest of the end's track."""
    return _misfit(pairs, pairs.bridge_fit(end))


def bridge_significance(pairs: PairView, end: int) -> Tensor:
    """asinh(Re cos(μ, x)·√M / 2) for the prediction from all the rest of the end's track."""
    return _significance(pairs, pairs.bridge_fit(end))


def beam_misfit(pairs: PairView, end: int) -> Tensor:
    """ln of the mean over the beams of |x - μ|² / v, for the learned forecast μ of variance v."""
    return log_ratio(pairs.beam_fit(end).misfit) * 4


def beam_fit_at_any_gain(pairs: PairView, end: int) -> Tensor:
    """asinh(r/4), for the beams' log-likelihood ratio r at the gain that suits x best."""
    fit, num_beams = pairs.beam_fit(end), pairs.beam_power.shape[-1]
    return (num_beams * (fit.log_power - fit.log_variance - fit.misfit.log()) / 4).asinh()


def beam_match(pairs: PairView, end: int) -> Tensor:
    """asinh(Re(μᴴx)/‖μ‖·√B / 2): a filter that is matched to the beams' forecast."""
    fit, num_beams = pairs.beam_fit(end), pairs.beam_power.shape[-1]
    return (fit.cross.real * (num_beams / (fit.promised + 1e-3)).sqrt() / 2).asinh()


def beam_alignment(pairs: PairView, end: int) -> Tensor:
    """ln(1 + B·|cos(μ, x)|²)/2 for the beams' forecast."""
    fit, num_beams = pairs.beam_fit(end), pairs.beam_power.shape[-1]
    return (abs2(fit.cross) * num_beams / (fit.observed * fit.promised + 1e-3)).log1p() / 2


def beam_shape(pairs: PairView, end: int) -> Tensor:
    """asinh(r/4), for the log-likelihood ratio r of x under the side's mean power in each beam."""
    history, num_beams = pairs.sides.history, pairs.beam_power.shape[-1]
    spectrum = (3 * history.features[end, ..., 3]).exp() * history.level[end]
    mean_log = pairs.at(spectrum.log().mean(-1), end)
    whitened = pairs.inner(1 / spectrum, pairs.beam_power, end) / num_beams
    log_power = pairs.at(pairs.beam_power.mean(-1), 1 - end).clamp(min=1e-20).log()
    return (num_beams * (log_power - mean_log - whitened.log()) / 4).asinh()


CHANNELS = {
    "snapshots": None,
    "filtered": ("filtered", "filtered"),
    "previous_head": ("previous", "filtered"),
    "previous_tail": ("filtered", "previous"),
    "previous_both": ("previous", "previous"),
}
"""The channels that can be compared across a cut: the plain snapshots, or these of ``Sides``."""


def _cosine(pairs: PairView, channels: str) -> Tensor:
    """The complex cosine between the head's and the tail's entry of ``CHANNELS``."""
    if (names := CHANNELS[channels]) is None:
        return pairs.step

    def across_the_cut() -> Tensor:
        head, tail = (getattr(pairs.sides, name)[end] for end, name in enumerate(names))
        return pairs.inner(unit(head), unit(tail))

    return pairs.once(names, across_the_cut)


def cosine(pairs: PairView, channels: str) -> Tensor:
    """Re cos between two channels across the cut, without a model of how a channel goes on."""
    return _cosine(pairs, channels).real


def parallel(pairs: PairView, channels: str) -> Tensor:
    """ln(1 - M ln(1 - |cos|²))/2 between two channels across the cut, at any phase."""
    return alignment(_cosine(pairs, channels), pairs.effective_antennas).log1p() / 2


def likeness(pairs: PairView) -> Tensor:
    """The cosine c between the two sides' spatial covariances."""
    return pairs.once("likeness", lambda: pairs.shortlist.pick(pairs.likeness))


def unlikeness(pairs: PairView) -> Tensor:
    """ln(1 - c)/4, for the cosine c between the two sides' spatial covariances."""
    return log_ratio(1 - likeness(pairs))


def likeness_significance(pairs: PairView) -> Tensor:
    """asinh(M·c/2), for the cosine c between the two sides' spatial covariances."""
    return (likeness(pairs) * pairs.effective_antennas / 2).asinh()


def lookalikes(pairs: PairView, end: int) -> Tensor:
    """ln(1 + Σ c²) over all sides that could take this end's place, for positive cosines c."""
    crowd = pairs.once("crowd", lambda: pairs.likeness.relu().square())
    return pairs.shortlist.pick(crowd.sum(1 + end, True).expand_as(crowd)).log1p()


def _log_spectra(pairs: PairView) -> Tensor:
    """``[2, L, N, B]``: a third of ln of each side's mean power in each beam."""
    history = pairs.sides.history
    return pairs.once(
        "spectra", lambda: history.features[..., 3] + log_ratio(history.level) * (4 / 3)
    )


def _gap(pairs: PairView, spectra: Tensor) -> Tensor:
    """ln of the mean squared difference between the two ends' ``spectra [2, L, N, B]``, halved."""
    difference = pairs.of_side(spectra, HEAD) - pairs.of_side(spectra, TAIL)
    return log_ratio(difference.square().mean(-1)) * 2


def spectrum_gap(pairs: PairView) -> Tensor:
    """ln of the mean squared gap between the two sides' log powers in each beam, halved."""
    return _gap(pairs, _log_spectra(pairs))


def smooth_spectrum_gap(pairs: PairView) -> Tensor:
    """ln of the mean squared gap between the sides' log powers over a few beams, halved."""
    return _gap(pairs, smoothed(_log_spectra(pairs), wide=True))


def _log_gain_ratio(pairs: PairView) -> Tensor:
    """ln(the head side's gain / the tail side's)."""
    gains = pairs.sides.gain
    return (pairs.of_side(gains, HEAD) / pairs.of_side(gains, TAIL)).log()


def gain_ratio(pairs: PairView) -> Tensor:
    """asinh(d·√M / 2), for the paper's signed distance d = ln(head's gain / tail's gain)."""
    return (_log_gain_ratio(pairs) * pairs.effective_antennas**0.5 / 2).asinh()


def gain_gap(pairs: PairView) -> Tensor:
    """ln(1 + |d|·√M), for the paper's distance d = ln(head's gain / tail's gain)."""
    return (_log_gain_ratio(pairs).abs() * pairs.effective_antennas**0.5).log1p()


def doppler_gap(pairs: PairView) -> Tensor:
    """ln(10·|a - b|²)/4, for the two sides' phasors a and b from one symbol to the next."""
    return log_ratio(pairs.drift_gaps[:, 0] * 10)


def delay_gap(pairs: PairView) -> Tensor:
    """ln(10·|a - b|²)/4, for the two sides' phasors a and b from one subcarrier to the next."""
    return log_ratio(pairs.drift_gaps[:, 1] * 10)


def _coherence_gap(pairs: PairView, axis: int) -> Tensor:
    """10 times the gap between the sizes of the two sides' ``drifts`` along one axis."""
    head, tail = (size_of(drift[:, axis]) for drift in pairs.drifts)
    return (head - tail).abs() * 10


def doppler_spread_gap(pairs: PairView) -> Tensor:
    """10 times the gap between the sides' channel coherence from one symbol to the next."""
    return _coherence_gap(pairs, 0)


def delay_spread_gap(pairs: PairView) -> Tensor:
    """10 times the gap between the sides' channel coherence from one subcarrier to the next."""
    return _coherence_gap(pairs, 1)


def linked(pairs: PairView) -> Tensor:
    """1 if the layer before linked the two nodes."""
    return pairs.shortlist.linked.float()


def shared_step(pairs: PairView) -> Tensor:
    """How many other tracks run through both codewords of the pair, up to 2."""
    words, after = pairs.sides.nodes.indices, pairs.sides.neighbour[HEAD]
    # One number names a step: its sub-slot, its first codeword and its second.
    slots, settled = pairs.sides.slots << 50, pairs.sides.settled.indices.T
    of_nodes = slots + (words << 25) + words.roll(-1, 0).gather(1, after.clamp(min=0))
    of_settled = slots[:-1] + (settled[:-1] << 25) + settled[1:]
    steps = torch.cat([of_nodes[after >= 0], of_settled.flatten()]).sort().values
    own = pairs.at(slots + (words << 25), HEAD) + pairs.at(words, TAIL)
    count = torch.searchsorted(steps, own, right=True) - torch.searchsorted(steps, own)
    return (count - pairs.shortlist.linked.long()).clamp(max=2).float()


def has_channel_model(pairs: PairView) -> Tensor:
    """1 if a ``ChannelModel`` gave its evidence."""
    return torch.full_like(likeness(pairs), float(channel_model_scores(pairs) is not None))
