"""``SampleListener``: devices on their own clocks, a live source, and what it says of losses."""

import threading
import warnings

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.frontend.live import timings
from uura_torch.network.layer import ReceiverLayer

PERIOD, RATE = 1096, 3.84e6
PACKET, BRIEF_PACKET = (ut.Packet(num_bits, check_bits=24) for num_bits in (12, 10))

pytestmark = pytest.mark.filterwarnings("error::uura_torch.errors.UuraWarning")


def on_air(air, devices, length, antennas=8, ofdm=None, snr_db=27, packet=PACKET):
    """Each device is (start, offset in Hz, sub-slots). Gives the samples and the payloads."""
    samples, payloads, ofdm = air.noise(length, antennas), [], ofdm or air.ofdm
    seeds = torch.Generator().manual_seed(0)
    for start, offset_hz, slots in devices:
        payloads.append(air.rng.integers(2, size=packet.payload_bits(slots)).tolist())
        wave = ut.encode(packet.pack(payloads[-1], seeds), air.codebook, ofdm).numpy()
        wave = wave * np.exp(2j * np.pi * offset_hz / RATE * np.arange(len(wave)))
        gain = 10 ** (snr_db / 10) / air.codebook.length
        channel = np.exp(2j * np.pi * air.rng.random(antennas)) * gain**0.5
        samples[start:][: len(wave)] += np.outer(wave, channel)
    return samples, payloads


def heard(air, samples, slots=8, **options):
    listener = ut.SampleListener(air.codebook, air.ofdm, slots, **{"packet": PACKET, **options})
    return sorted(listener.listen(np.array_split(samples, 7)), key=lambda each: each.sample)


def test_overlapping_devices_each_come_with_their_own_timing_carrier_and_snr(air):
    devices = [(20_000, 13_000, 8), (20_611, -6500, 8), (22_300, 400, 8), (24_050, -12_000, 8)]
    samples, payloads = on_air(air, devices, 45_000)
    found = heard(air, samples)
    assert [each.payload.tolist() for each in found] == payloads
    for each, (start, offset_hz, _) in zip(found, devices, strict=True):
        assert each.sample == pytest.approx(start, abs=1)
        assert each.carrier_offset_hz == pytest.approx(offset_hz, abs=40)
        assert each.snr_db == pytest.approx(27, abs=3)


@pytest.mark.brief
def test_a_wider_carrier_search_hears_cheap_crystals(air):
    devices = [(15_000, 101_000, 8), (18_300, -47_000, 8)]
    samples, payloads = on_air(air, devices, 36_000, antennas=4, packet=BRIEF_PACKET)
    found = heard(air, samples, packet=BRIEF_PACKET, carrier_reach_hz=105e3)
    assert [each.payload.tolist() for each in found] == payloads
    assert [x.carrier_offset_hz for x in found] == pytest.approx([101_000, -47_000], abs=40)


def test_packets_with_check_bits_may_have_several_lengths(air):
    devices = [(15_000, 0, 12), (15_000 + 2 * PERIOD, 0, 4), (40_100, 900, 8), (60_000, 0, 4)]
    samples, payloads = on_air(air, devices, 72_000, antennas=4)
    assert [each.payload.tolist() for each in heard(air, samples, [4, 8, 12])] == payloads
    with pytest.raises(ut.InputError, match="only packets with check bits"):
        heard(air, samples, [4, 8], packet=None)


def test_a_lone_packet_takes_one_layer_and_no_search_of_all_timings(air, monkeypatch):
    samples, payloads = on_air(air, [(50_000, 5000, 8)], 70_000, antennas=2)
    layers, searches, layer, search = [], [], ReceiverLayer.forward, timings.by_search
    monkeypatch.setattr(ReceiverLayer, "forward", lambda *x: layers.append(1) or layer(*x))
    monkeypatch.setattr(timings, "by_search", lambda *x: searches.append(x[1]) or search(*x))
    assert [each.payload.tolist() for each in heard(air, samples)] == payloads
    # The first search is that which tells idle air.
    assert len(layers) == 1 and searches == [0]


def test_a_device_too_weak_to_show_its_prefix_is_still_heard(air, monkeypatch):
    monkeypatch.setattr(timings, "by_prefixes", lambda *_: [])
    samples, payloads = on_air(air, [(20_000, 2000, 8)], 40_000, antennas=4, snr_db=15)
    assert [each.payload.tolist() for each in heard(air, samples)] == payloads


def test_a_wide_grid_is_heard(air):
    air.ofdm = ut.Ofdm(ut.ResourceGrid(96, 1), 128, 9, -48)
    samples, payloads = on_air(air, [(3000, 3000, 8)], 6000, antennas=4)
    assert [each.payload.tolist() for each in heard(air, samples)] == payloads


def test_a_device_that_drowns_under_another_timing_is_named(air):
    strong, _ = on_air(air, [(20_000, 0, 8)], 40_000, antennas=2, snr_db=30)
    other = ut.Packet(12, crc_bits=0)
    # A sub-slot of every device of a crowd, which changes wholly from one sub-slot to the next.
    crowd = [(20_500 + n // 2 * PERIOD, 0, 2) for n in range(14)]
    samples = strong + on_air(air, crowd, 40_000, antennas=2, snr_db=28, packet=other)[0]
    with pytest.warns(ut.UuraWarning, match="timing or carrier differs|send for 2 sub-slots"):
        heard(air, samples)


def test_a_live_source_is_read_while_the_decoder_is_busy_and_excess_bursts_are_shed(
    air, monkeypatch
):
    starts = [60_000 + n * 40_000 for n in range(10)]
    samples, payloads = on_air(air, [(start, 0, 8) for start in starts], 470_000, antennas=2)
    first_layer, all_read, layer = threading.Event(), threading.Event(), ReceiverLayer.forward

    def busy(*given):
        first_layer.set()
        assert all_read.wait(120)
        return layer(*given)

    def radio():
        yield from np.array_split(samples[:85_000], 4)
        assert first_layer.wait(120)
        yield from np.array_split(samples[85_000:], 40)
        all_read.set()

    monkeypatch.setattr(ReceiverLayer, "forward", busy)
    # The buffer holds all samples before the first layer, so no race of the threads can shed those.
    listener = ut.SampleListener(air.codebook, air.ofdm, packet=PACKET, buffer_mb=3)
    with pytest.warns(ut.LoadWarning, match="shed"):
        found = list(listener.listen(radio(), live=True))
    counts = listener.counts
    assert 2 <= counts.delivered == len(found) < 10 and counts.shed >= 10 - len(found)
    for each in found:
        assert each.sample == pytest.approx(starts[payloads.index(each.payload.tolist())], abs=1)


def test_an_error_of_the_source_comes_after_the_finished_messages(air):
    samples, payloads = on_air(air, [(10_000, 0, 8)], 20_000, antennas=2)
    listener, found = ut.SampleListener(air.codebook, air.ofdm, packet=PACKET), []
    with pytest.raises(ut.InputError, match=r"shape \[N, 2\]"):
        found.extend(listener.listen([samples, samples[:, :1]], live=True))
    assert [each.payload.tolist() for each in found] == payloads


def test_a_wrong_cell_is_counted_and_named_after_a_single_packet(air):
    samples, _ = on_air(air, [(10_000, 0, 8)], 40_000, antennas=2)
    listener = ut.SampleListener(air.codebook, air.ofdm, packet=ut.Packet(12, 0, 3, 24))
    with pytest.warns(ut.ModelWarning, match="another cell's"):
        assert not list(listener.listen(samples))
    assert listener.counts[:3] == (0, 1, 0)


@pytest.mark.brief
def test_swapped_i_and_q_are_named_as_for_a_recording(air):
    samples, _ = on_air(air, [(50_000, 0, 8)], 80_000, antennas=2, packet=BRIEF_PACKET)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert not heard(air, 1j * samples.conj(), packet=BRIEF_PACKET)
    assert ["--swap-iq" in str(each.message) for each in said] == [True]
