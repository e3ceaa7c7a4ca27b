import subprocess
import sys
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import uura_torch as ut
from uura_torch.evaluation.reproduction.counter import MultiplicationCounter

DECODERS = ["paper", "unrolled", "tracking", "spatial", "separate"]
pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.RangeWarning")


@pytest.mark.parametrize("decoder", DECODERS)
def test_batch_single_frame_and_stream_agree(small, decoder):
    frames = [small(index, first_slot_power=2) for index in range(3)]
    arguments = (frames[0].codebook, 1.0, decoder, None, frames[0].slot_power)
    batch = ut.decode(torch.stack([frame.y for frame in frames]), *arguments)
    for frame, from_batch in zip(frames, batch, strict=True):
        stream = ut.Stream(*arguments)
        pushed = [stream.push(y) for y in frame.y]
        assert [partial.bits.shape[1] for partial in pushed] == [8, 16, 24, 32]
        assert torch.equal(pushed[-1].indices, from_batch.provisional_indices)
        for other in (ut.decode(frame.y, *arguments), stream.finish(), stream.finish()):
            assert torch.equal(other.indices, from_batch.indices)
            assert torch.equal(other.gains, from_batch.gains)
        assert len(from_batch.indices) >= 3


@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.parametrize("scale", [1e-7, 3e5])
def test_scaling_signal_and_noise_together_changes_nothing(small, decoder, scale):
    frame = small()
    plain = ut.decode(frame.y, frame.codebook, 1.0, decoder)
    scaled = ut.decode(frame.y * scale, frame.codebook, scale**2, decoder)
    assert torch.equal(scaled.indices, plain.indices)
    assert_close(scaled.gains / scale**2, plain.gains, rtol=1e-4, atol=0)


@pytest.mark.parametrize("decoder", DECODERS)
def test_noise_alone_gives_an_empty_list(draw, decoder):
    frame = draw(num_active=0)
    result = ut.decode(frame.y, frame.codebook, 1.0, decoder)
    assert result.indices.shape == (0, 8) and result.bits.shape == (0, 96)


@pytest.mark.parametrize("decoder", ["paper", "tracking", "separate"])
@pytest.mark.parametrize("codebook", ["dft", "gaussian"])
def test_column_norms_and_slot_power_are_divided_out(small, generator, decoder, codebook):
    frame, power = small(codebook=codebook, snr_db=16), [4, 1, 0.5, 8]
    matrix = frame.codebook.matrix() * 10 * (0.5 + torch.rand(256, generator=generator))
    gains = frame.gains / 100
    y = ut.simulation.transmit(
        frame.true_indices, gains, frame.channels, matrix, 1.0, generator, power
    )
    result = ut.decode(y, matrix, 1.0, decoder, slot_power=power)
    assert ut.score(result.indices, frame.true_indices).p_e == 0
    assert_close(result.gains.sort().values, gains, rtol=0.25, atol=0)
    assert_close(ut.detect(y[1], matrix, 1.0)[frame.true_indices[:, 1]], gains, rtol=0.4, atol=0)


@pytest.mark.parametrize("decoder", ["paper", "tracking", "spatial"])
def test_a_push_takes_no_more_arithmetic_late_in_a_frame(small, decoder):
    frame = small(num_slots=2, num_antennas=16, rho=1, ladder_step_db=12)
    stream, counts = ut.Stream(frame.codebook, 1.0, decoder), []
    for position in range(24):
        # Only these are counted, which is slow. The earlier is the first after a full window.
        with MultiplicationCounter() if position in (9, 23) else nullcontext() as counter:
            stream.push(frame.y[0])
        counts += [counter.total] if counter else []
    # The receiver's work also depends on how many of its tracks have settled.
    assert 0 < counts[1] <= (2 if decoder == "tracking" else 1.02) * counts[0]


def test_close_gains_give_one_warning_and_a_ladder_none(small):
    crowded, ladder = small(power="equal"), small()
    with pytest.warns(ut.StitchingWarning, match="too close to separate.*What helps") as caught:
        ut.decode(crowded.y.expand(2, -1, -1, -1), crowded.codebook, 1.0)
    assert len(caught) == 1 and caught[0].filename == __file__
    stream = ut.Stream(crowded.codebook, 1.0)
    with pytest.warns(ut.StitchingWarning) as caught:
        for y in crowded.y:
            stream.push(y)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        ut.decode(ladder.y, ladder.codebook, 1.0)


def test_a_signal_beyond_double_precision_is_decoded_with_a_warning(small):
    frame = small(snr_db=160)
    with pytest.warns(ut.RangeWarning, match="130 dB"):
        result = ut.decode(frame.y, frame.codebook, 1.0)
    assert ut.score(result.indices, frame.true_indices).p_e == 0
    assert_close(result.gains.sort().values, frame.gains, rtol=0.25, atol=0)


def test_lists_scalars_and_awkward_arrays_are_accepted(small):
    frame = small()
    y, expected = frame.y.numpy(), ut.decode(frame.y, frame.codebook, 1.0, num_active=4).indices
    read_only = y.copy()
    read_only.flags.writeable = False
    codebook = ut.DFTCodebook(frame.codebook.rows.double().tolist(), np.float64(256))
    forms = [y.tolist(), read_only, y[::-1].copy()[::-1], np.asfortranarray(y), y.astype(">c8")]
    forms += [frame.y.conj().clone().conj(), frame.y.clone().requires_grad_()]
    for form in forms:
        with warnings.catch_warnings(action="error"):
            result = ut.decode(
                form, codebook, np.float32(1), num_active=np.int16(4), slot_power=np.ones((4, 1))
            )
        assert torch.equal(result.indices, expected)
        assert not result.gains.requires_grad and not result.gains.is_inference()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y: {"y": y[0]}, r"shape \[L, n0, M\]"),
        (lambda y: {"y": y[:, :-1]}, "codebook's 24 rows"),
        (lambda y: {"y": y[:0]}, "no sub-slots"),
        (lambda y: {"y": y[..., :0]}, "no antennas"),
        (lambda y: {"y": y.index_fill(1, torch.tensor(3), torch.nan)}, "NaN"),
        (lambda y: {"y": "text"}, "numbers"),
        (lambda y: {"y": y * 1e200}, "overflows"),
        (lambda y: {"noise_var": 0}, "noise_var must be positive"),
        (lambda y: {"noise_var": float("nan")}, "noise_var contains NaN"),
        (lambda y: {"noise_var": [1, 2]}, "one number"),
        (lambda y: {"num_active": 257}, "256 codewords"),
        (lambda y: {"num_active": 2.5}, "whole number"),
        (lambda y: {"slot_power": [1, 1]}, "2 entries for 4"),
        (lambda y: {"slot_power": [1, 0, 1, 1]}, "positive"),
        (lambda y: {"decoder": "learnd"}, "did you mean 'learned'"),
        (lambda y: {"alhpa": 1}, "did you mean 'alpha'"),
        (lambda y: {"eta": -1}, "eta must be positive"),
        (lambda y: {"checkpoint": "decoder"}, "for the decoders 'unrolled'"),
    ],
)
def test_bad_input_names_its_cause(small, change, cause):
    frame = small()
    with pytest.raises(ValueError, match=cause):
        ut.decode(**{"y": frame.y, "codebook": frame.codebook, "noise_var": 1.0, **change(frame.y)})


def test_a_refused_sub_slot_leaves_the_stream_usable(small):
    frame = small()
    stream = ut.Stream(frame.codebook, 1.0)
    for y in frame.y:
        stream.push(y).indices.zero_()
        with pytest.raises(ut.InputError, match="antennas"):
            stream.push(y[:, :5])
    assert ut.score(stream.finish().indices, frame.true_indices).p_e == 0


def test_decoding_loads_no_simulator_lightning_or_matplotlib():
    program = (
        "import sys, uura_torch.cli; assert 'torch' not in sys.modules;"
        "import uura_torch as ut; ut.decode; ut.load_frame;"
        "print([*{'lightning', 'matplotlib', 'uura_torch.simulation'} & set(sys.modules)])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
