"""Log-likelihood ratios that the two ends of a pair are one user's.

Each function gives ``[E]``. Those with an ``end`` let that end predict the other. For strong users
all are large, and only their differences say which pair is right. So each becomes up to three
features: its ``score``, its ``lead`` over the end's best rival, and the gain of an ``exchange``.
"""

from torch import Tensor

from uura_torch.network.chain_sums import behind
from uura_torch.network.features.channel_model_score import channel_model_scores
from uura_torch.network.features.pairs import HEAD, TAIL, PairView
from uura_torch.network.features.scales import alignment, phase_of, size_of, unit


def forecast(pairs: PairView, end: int) -> Tensor:
    """ln p(snapshot | the side's forecast) / p(snapshot | an unrelated user)."""
    return pairs.effective_antennas * pairs.forecast_fit(end).log_likelihood_ratio


def bridge(pairs: PairView, end: int) -> Tensor:
    """ln p(snapshot | all the rest of the end's track) / p(snapshot | an unrelated user)."""
    return pairs.effective_antennas * pairs.bridge_fit(end).log_likelihood_ratio


def beams(pairs: PairView, end: int) -> Tensor:
    """ln p(snapshot | the learned forecast of each beam) / p(snapshot | white beams)."""
    fit = pairs.beam_fit(end)
    return pairs.beam_power.shape[-1] * (fit.log_power + 1 - fit.log_variance - fit.misfit)


def covariance(pairs: PairView, end: int) -> Tensor:
    """M times the cosine between the side's spatial covariance and the snapshot's."""
    cosines = pairs.sides.covariances.of_side_and_snapshot[end]
    return pairs.shortlist.pick(cosines) * pairs.effective_antennas


def forecast_at_any_phase(pairs: PairView, end: int) -> Tensor:
    """-M ln(1 - |cos|²) between the side's forecast and the snapshot."""
    return alignment(pairs.forecast_fit(end).cosine, pairs.effective_antennas)


def direction(pairs: PairView, end: int) -> Tensor:
    """-M ln(1 - |cos|²) between the side's direction at the array and the snapshot.

    It needs no spectrum, so a crossing cannot hide in one that was fitted to it.
    """
    cosine = pairs.inner(unit(pairs.sides.direction[end]), pairs.snapshot_directions, end)
    return alignment(cosine, pairs.effective_antennas)


def _advances_by(pairs: PairView, expected: Tensor) -> Tensor:
    """-3·|r|·ln(1.01 - cos ∠r), where r is the step across the cut less the ``expected`` one."""
    rest = pairs.step * expected.conj()
    return -3 * size_of(rest) * (1.01 - phase_of(rest).real).log()


def doppler(pairs: PairView, end: int) -> Tensor:
    """That the phase advances across the cut as in the side's last step, as one path's does."""
    last_steps = pairs.once(
        "last steps",
        lambda: (unit(pairs.sides.previous).conj() * pairs.snapshot_directions).sum(-1),
    )
    expected = pairs.of_side(last_steps, end)
    return _advances_by(pairs, expected if end == HEAD else expected.conj())


def doppler_within(pairs: PairView) -> Tensor:
    """That the phase advances across the cut as it does from symbol to symbol on both sides."""
    grid, (of_head, of_tail) = pairs.sides.window.grid, pairs.drifts
    per_symbol = phase_of(of_head[:, 0] + of_tail[:, 0])
    return _advances_by(pairs, per_symbol ** (grid.num_symbols if grid else 1))


def same_drift(pairs: PairView) -> Tensor:
    """-3 ln of the squared gap between the two sides' Doppler shifts and delays; 0 if flat."""
    return -3 * (pairs.drift_gaps.sum(1) + 1e-4).log() * (pairs.drifts[HEAD][:, 1] != 0)


def channel_model(pairs: PairView) -> Tensor:
    """The log-likelihood ratio under the forecasts of a ``ChannelModel``; 0 without one."""
    scores = channel_model_scores(pairs)
    if scores is None:
        return pairs.likeness.new_zeros(len(pairs.shortlist.places))
    return pairs.shortlist.pick(scores).to(pairs.likeness)


def whole_covariances(pairs: PairView) -> Tensor:
    """2M times the cosine between the spatial covariances of the two whole sides."""
    return 2 * pairs.effective_antennas * pairs.shortlist.pick(pairs.likeness)


def whole_spectra(pairs: PairView) -> Tensor:
    """Σ (n·ln p + n'·ln p' - (n + n')·ln p̄) over the beams: that both sides have one spectrum.

    The sides have n and n' nodes and the powers p and p', whose weighted mean is p̄.
    """
    history = pairs.sides.history
    log_powers = 3 * history.features[..., 3] + history.level.log()
    head, tail = (pairs.of_side(log_powers, end) for end in (HEAD, TAIL))
    before, after = (pairs.of_side(pairs.sides.length, end)[:, None] for end in (HEAD, TAIL))
    merged = ((before * head.exp() + after * tail.exp()) / (before + after) + 1e-20).log()
    return (before * head + after * tail - (before + after) * merged).sum(1)


def whole_directions(pairs: PairView) -> Tensor:
    """-M ln(1 - |cos|²) between the directions of the two whole sides."""
    return alignment(pairs.inner(*unit(pairs.sides.direction)), pairs.effective_antennas)


def _forecasts_of_a_node(pairs: PairView) -> tuple[Tensor, ...]:
    """Each side's forecast and its variance, and then those of the node before it on its side."""
    sides = pairs.sides
    mean, variance = sides.forecast.mean.flatten(3), sides.forecast.variance[..., :1].clamp(min=0)
    variance = variance + sides.snapshots.variance[..., :1] / 8
    return mean, variance, behind(mean, sides.neighbour), behind(variance, sides.neighbour)


def past_a_collision(pairs: PairView, end: int) -> Tensor:
    """2·Re(μᴴμ') / (v + v') for the two forecasts of this end's node, from either neighbour.

    It leaves out the node's own snapshot, which a collision spoils.
    """
    mean, variance, earlier, earlier_variance = pairs.once(
        "around", lambda: _forecasts_of_a_node(pairs)
    )
    spread = pairs.of_side(earlier_variance, end) + pairs.of_side(variance, 1 - end)
    return 2 * pairs.inner(earlier[end], mean[1 - end], end).real / spread[:, 0]
