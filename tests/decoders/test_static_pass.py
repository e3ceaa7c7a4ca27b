"""The search on static channels, and the power levels that heavy loads need."""

import warnings

import pytest
import torch

import uura_torch as ut
from uura_torch.decoders.static_search import backend, cancelling, rounds
from uura_torch.decoders.static_search.chains import Chains, as_complex
from uura_torch.decoders.static_search.crossing import uncrossed
from uura_torch.model.frame_format import spread_levels
from uura_torch.network.window import Slot

STATIC = {"num_antennas": 16, "rho": 1, "slot_bits": [12] * 4, "slot_lengths": [200] * 4}


def slots_of(frame):
    books = frame.codebook if isinstance(frame.codebook, list) else [frame.codebook] * len(frame.y)
    return [
        Slot(y, book, float(power))
        for y, book, power in zip(frame.y, books, frame.slot_power, strict=True)
    ]


def searched(frame, count, most):
    return rounds.search(*rounds.received(slots_of(frame)), count, most)


def decoded(frame, count):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ut.decode(frame.y, frame.codebook, 1.0, "tracking", count, frame.slot_power)
    return result, ut.score(result.indices, frame.true_indices), [w.category for w in caught]


@pytest.mark.parametrize("count", [60, None])
def test_weak_static_users_are_found_with_their_gains(draw, count):
    frame = draw(num_active=60, ebn0_db=-6.5, **STATIC)
    result, score, warned = decoded(frame, count)
    assert score.missed <= 1 and score.false <= 1 and not warned
    assert ut.score(result.indices[result.confidence > 0.99], frame.true_indices).false == 0
    assert result.gains.mean() == pytest.approx(float(frame.gains.mean()), rel=0.15)


def test_crossed_chains_get_their_own_sub_blocks_back(generator):
    channels = torch.randn(6, 1, 32, generator=generator)
    snapshots = 2 * channels + torch.randn(6, 4, 32, generator=generator) / 2**0.5
    sent = Chains(torch.arange(24).view(6, 4), torch.ones(6, 4), snapshots)
    crossed = Chains(*(field.clone() for field in sent))
    for field in crossed:
        field[:2, 1::2] = field[:2, 1::2].flip(0)
    mended = uncrossed(crossed, torch.ones(4))
    assert torch.equal(mended.indices, sent.indices) and mended.trust.min() > 0.999


def test_the_cancellation_is_the_lmmse_estimate(draw):
    frame = draw(num_active=40, ebn0_db=0, **STATIC)
    slots = [slot._replace(y=slot.y.to(torch.complex64)) for slot in slots_of(frame)]
    found = searched(frame, 40, 20)
    assert ut.score(found.chains.indices, frame.true_indices).p_e == 0
    after, _, own = cancelling.cancel(slots, found.chains, torch.ones(40), found.frame)
    words = torch.cat([s.codebook.columns(found.chains.indices[:, n]) for n, s in enumerate(slots)])
    prior = (1 / found.chains.gains(found.frame.amplitudes)).diag()
    dense = torch.linalg.solve(words.mH @ words + prior, words.mH @ torch.cat(list(frame.y)))
    ours = as_complex(own[:, 0] / (after.amplitudes[0] * found.chains.trust[:, :1]))
    assert float((ours - dense).norm() / dense.norm()) < 0.02
    assert after.floors.tolist() == pytest.approx([1] * 4, abs=0.08)


@pytest.mark.parametrize("change", [{"rho": 0.9}, {"num_interferers": 2}, {"channel": "ula"}])
def test_a_frame_that_is_not_static_and_white_goes_on_to_the_receiver(draw, change):
    fields = {**STATIC, "num_active": 70, "ebn0_db": 0}
    assert backend.attempt(slots_of(draw(**fields)), None, 70, 5).recovered > 68
    frame = draw(**{**fields, **change, "angular_spread_deg": 1, "sector_deg": 5})
    assert backend.attempt(slots_of(frame), None, 70, 5) is None


def test_power_levels_carry_a_load_at_which_equal_powers_give_up_and_say_so(draw):
    fields = {**STATIC, "num_active": 320, "ebn0_db": 5}
    result, score, warned = decoded(draw(**{**fields, "num_active": 350}), 350)
    assert warned == [ut.LoadWarning] and score.missed > 250 and result.confidence.sum() < 60
    frame = draw(**fields, power_levels=list(spread_levels(7)))
    found = searched(frame, 320, 180).chains.indices
    assert ut.score(found, frame.true_indices).missed < 60


def test_a_small_array_is_left_to_the_receiver(draw):
    assert backend.suits(slots_of(draw(**STATIC)))
    assert not backend.suits(slots_of(draw(**{**STATIC, "num_antennas": 8})))


def test_users_who_are_only_weak_are_not_called_too_many(draw):
    _, score, warned = decoded(draw(num_active=20, ebn0_db=-11, **STATIC), 20)
    assert score.missed > 10 and ut.LoadWarning not in warned


def test_only_loads_over_800_get_levels_and_those_have_a_mean_of_one():
    assert all(ut.design_frame(k, 50, 3200, 100).power_levels == (1.0,) for k in (1, 100, 800))
    peaks = []
    for count in (1100, 1500, 2000):
        form = ut.design_frame(count, 50, 3200, 100)
        assert sum(form.power_levels) == pytest.approx(len(form.power_levels))
        assert form.slot_bits == (17, 17, 17, 17, 16, 16)
        peaks.append(max(form.power_levels))
    assert 1 < peaks[0] < peaks[1] < peaks[2]


def test_devices_pick_the_designed_levels_evenly_and_eb_n0_is_their_mean(draw, uura):
    frame = draw(num_active=1500, num_antennas=50, channel_uses=3200, message_bits=100, ebn0_db=-9)
    levels, counts = (frame.gains * frame.slot_power.sum() / 100).unique(return_counts=True)
    designed = ut.design_frame(1500, 50, 3200, 100).power_levels
    assert (levels / 10**-0.9).tolist() == pytest.approx(designed)
    assert counts.min() > 0.75 * 1500 / len(designed)
    sizes = "-K", 1500, "-M", 50, "--channel-uses", 3200, "--message-bits", 100
    assert f"{designed[-1]:.3g} (peak +" in uura("design", *sizes)[1]


@pytest.mark.parametrize(
    "fields",
    [{"power_levels": [1, 0]}, {"power_levels": []}, {"power_levels": [1], "power": "full"}],
)
def test_senseless_levels_are_refused(fields):
    with pytest.raises(ut.InputError, match="power_levels"):
        ut.Scenario(**fields)
