"""Check bits in the stitching, through every decoder and every way in."""

import json
import warnings

import numpy as np
import pytest
import torch

import uura_torch as ut

pytestmark = pytest.mark.filterwarnings("error::uura_torch.errors.UuraWarning")

FEW = {"num_active": 4, "num_antennas": 64, "power": "ladder", "ladder_step_db": 7, "rho": 0.9}


def decoded(frame, decoder="learned", **more):
    known = {"grid": frame.grid, "packet": frame.packet, "slot_power": frame.slot_power}
    return ut.decode(frame.y, frame.codebook, frame.noise_var, decoder, **{**known, **more})


def error(result, frame):
    return ut.score(result.indices, frame.true_indices).p_e


@pytest.mark.parametrize("decoder", ["paper", "unrolled", "separate", "learned"])
def test_users_whom_gains_cannot_stitch_are_recovered_by_their_checks(draw, decoder):
    fields = {"num_active": 30, "power": "uniform", "spread_db": 15}
    frame, plain = draw(**fields, check_bits=24), draw(**fields)
    result = decoded(frame, decoder)
    whole = (result.indices >= 0).all(1)
    assert error(result, frame) < 0.04
    assert torch.equal(frame.packet.pack(result.payloads[whole]), result.bits[whole])
    with pytest.warns(ut.StitchingWarning, match="check bits"):
        assert error(decoded(plain, decoder), plain) > 0.8


@pytest.mark.parametrize(
    "fields",
    [
        {"num_active": 20, "rho": 0.5, "num_slots": 16, "check_bits": 40},
        {"num_active": 20, "rho": 0.4, "slot_bits": [12, 10, 11, 9, 12, 12], "check_bits": 24},
        {"num_active": 10, "rho": 0.95, "codeword_length": 48, "num_bits": 7, "check_bits": 21},
        {
            "num_active": 10,
            "channel": "delay_doppler",
            "speed_kmh": 60,
            "grid": "12x4",
            "check_bits": 24,
        },
    ],
    ids=["long", "unlike J", "collisions", "grid"],
)
def test_frames_of_every_form_take_packets(draw, fields):
    assert error(decoded(frame := draw(**fields)), frame) == 0


def test_a_heavy_static_frame_takes_packets(draw):
    sizes = {"num_antennas": 50, "channel_uses": 3200, "message_bits": 100}
    frame = draw(num_active=70, rho=1, ebn0_db=-11, check_bits=16, **sizes)
    result = decoded(frame, num_active=70)
    assert error(result, frame) == 0 and result.payloads.shape == (70, 84)


def test_the_older_packet_gains_from_the_search_too(draw, generator):
    packet, frame = (
        ut.Packet(12, crc_bits=12),
        draw(num_active=10, power="ladder", ladder_step_db=1.5),
    )
    sent = ut.bits_to_indices(
        packet.pack(torch.randint(2, (10, 72), generator=generator), generator), 12
    )
    y = ut.simulation.transmit(sent, frame.gains, frame.channels, frame.codebook, 1.0, generator)
    assert ut.score(ut.decode(y, frame.codebook, 1.0, packet=packet).indices, sent).p_e <= 0.1
    with pytest.warns(ut.StitchingWarning):
        assert ut.score(ut.decode(y, frame.codebook, 1.0).indices, sent).p_e > 0.5


@pytest.mark.parametrize(
    ("decoder", "options"), [("paper", {}), ("learned", {}), ("learned", {"sweeps": 0})]
)
def test_a_stream_reads_payloads_as_they_arrive_and_checks_them_at_the_end(draw, decoder, options):
    frame = draw(**FEW, check_bits=24)
    payloads = frame.packet.unpack(ut.indices_to_bits(frame.true_indices, 12)).payload
    stream = ut.Stream(frame.codebook, 1.0, decoder, packet=frame.packet, **options)
    third = [stream.push(y) for y in frame.y][2]
    assert sorted(third.payloads.tolist()) == sorted(payloads[:, :20].tolist())
    assert sorted(stream.finish().payloads.tolist()) == sorted(payloads.tolist())


def test_a_batch_of_packets_gives_what_each_frame_gives_alone(draw):
    frames = [draw(n, num_active=6, check_bits=24) for n in range(2)]
    y = torch.stack([frame.y for frame in frames])
    results = ut.decode(y, frames[0].codebook, 1.0, packet=frames[0].packet)
    assert [error(*pair) for pair in zip(results, frames, strict=True)] == [0, 0]


def test_a_listener_recovers_crossed_messages_by_their_checks(draw):
    frame = draw(arrival_rate=6, arrival_slots=3, rho=0.45, check_bits=24)
    with warnings.catch_warnings(action="ignore"):
        without, checked = (
            ut.score(
                [
                    x.indices.tolist()
                    for x in ut.listen(frame.y, frame.codebook, 1.0, packet=packet)
                ],
                frame.true_indices,
            )
            for packet in (None, frame.packet)
        )
    assert checked.false == 0 and 2 * checked.missed < without.missed


@pytest.mark.parametrize("decoder", ["paper", "learned"])
@pytest.mark.parametrize(
    ("packet", "slots", "cause"),
    [
        (ut.Packet(12, check_bits=24, cell=3), 8, "another cell's"),
        (ut.Packet(12, check_bits=16), 8, "pass check_bits=24"),
        (ut.Packet(12, check_bits=24), 7, "more than 7 sub-slots"),
    ],
    ids=["cell", "kind", "length"],
)
def test_a_wrong_packet_is_named_and_gives_no_message(draw, decoder, packet, slots, cause):
    frame = draw(**FEW, check_bits=24)
    with pytest.warns(ut.ModelWarning, match=cause) as caught:
        result = ut.decode(frame.y[:slots], frame.codebook, 1.0, decoder, packet=packet)
    assert len(caught) == 1 and (result.indices < 0).any(1).all() and (result.payloads == -1).all()


@pytest.mark.parametrize("decoder", ["paper", "learned"])
def test_another_cells_users_beside_ours_are_left_out_in_silence(draw, decoder, generator):
    frame, other = draw(**FEW, check_bits=24), ut.Packet(12, check_bits=24, cell=9)
    sent = frame.true_indices.clone()
    sent[2:] = ut.bits_to_indices(other.pack(torch.randint(2, (2, 72), generator=generator)), 12)
    y = ut.simulation.transmit(sent, frame.gains, frame.channels, frame.codebook, 1.0, generator)
    result = ut.decode(y, frame.codebook, 1.0, decoder, packet=frame.packet)
    assert ut.score(result.indices, sent[:2]).p_e == 0


@pytest.mark.parametrize("decoder", ["paper", "learned"])
@pytest.mark.parametrize("interferers", [0, 3])
def test_noise_and_interference_give_no_message(draw, decoder, interferers):
    frame = draw(
        num_active=0,
        num_interferers=interferers,
        interferer_db=10,
        codeword_length=24,
        num_bits=8,
        check_bits=24,
    )
    with warnings.catch_warnings(action="ignore"):
        assert ut.score(decoded(frame, decoder).indices, frame.true_indices).listed == 0


def test_too_few_check_bits_warn_of_the_searchs_bound(draw):
    frame = draw(num_active=30, num_slots=6, check_bits=12)
    with pytest.warns(ut.StitchingWarning), pytest.warns(ut.ConvergenceWarning, match="its bound"):
        assert ut.score(decoded(frame, "paper").indices, frame.true_indices).listed == 0


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"packet": 24}, "must be a uura_torch.Packet"),
        ({"packet": ut.Packet(12, check_bits=8)}, "codebook has J = 8"),
        ({"packet": ut.Packet(8, check_bits=32)}, "no room for a payload"),
        ({"packet": ut.Packet([8] * 5, check_bits=8)}, "5 sub-blocks, not 4"),
        ({"packet": ut.Packet(8, check_bits=8), "decoder": "coupled"}, "takes no packet"),
    ],
)
def test_a_packet_that_does_not_fit_is_refused(small, more, cause):
    with pytest.raises(ValueError, match=cause):
        decoded(small(), **more)


def test_the_command_sends_stores_and_reads_packets(uura, tmp_path):
    sent = ("--check-bits", 24, "--cell", 5, "--form", "text", "door open")
    assert uura("encode", *sent, tmp_path / "tx")[0] == 0
    assert "door open" in uura("decode", tmp_path / "tx.sigmf-meta", "--form", "text")[1]
    with warnings.catch_warnings(action="default"):
        assert "another cell's" in uura("decode", tmp_path / "tx.sigmf-meta", "--cell", 6)[2]
    uura(
        "simulate",
        tmp_path / "f.npz",
        "num_active=8",
        "slot_bits=[12,11,12,12,10]",
        "check_bits=24",
    )
    assert ut.load_frame(tmp_path / "f.npz").packet == ut.Packet(
        (12, 11, 12, 12, 10), check_bits=24
    )
    assert "recovered 8 of 8" in uura("decode", tmp_path / "f.npz", "-o", tmp_path / "out.json")[1]
    saved = json.loads((tmp_path / "out.json").read_text())["messages"]
    assert [len(message["bits"]) for message in saved] == [33] * 8


@pytest.mark.usefixtures("undrawn")
def test_a_sweep_passes_the_packet_on():
    rows = ut.evaluate(
        scenario={"num_active": 10}, sweep={"check_bits": [0, 24]}, decoders=["paper"], max_frames=1
    )
    without, checked = (row["p_e"] for row in rows if row["decoder"] == "paper")
    assert without > 1 and checked == 0


def test_the_designed_check_bits_suffice_and_half_of_them_do_not(draw, uura):
    count = ut.evaluation.design_check_bits(ut.Scenario(num_active=16))
    assert f"equal gains: {count} check bits" in uura("design", "-K", 16)[1]
    enough, few = (draw(num_active=16, check_bits=n) for n in (count, count // 2))
    assert error(decoded(enough, "paper"), enough) == 0
    with pytest.warns(ut.UuraWarning):
        assert error(decoded(few, "paper"), few) > 0.5


def test_soft_outputs_are_saved_with_a_result(draw, tmp_path):
    result = decoded(draw(**FEW, num_slots=3))
    for name in ("out.npz", "out.json", "out.csv"):
        ut.save_result(tmp_path / name, result)
    arrays, text = np.load(tmp_path / "out.npz"), json.loads((tmp_path / "out.json").read_text())
    assert arrays["format_version"] == text["format_version"] == 4
    assert all(
        np.array_equal(arrays[x], getattr(result, x))
        for x in ("channels", "logits", "probabilities")
    )
    assert text["messages"][0]["logits"] == result.logits[0].tolist()
    assert "probabilities,logits" in (tmp_path / "out.csv").read_text().replace('"', "")
