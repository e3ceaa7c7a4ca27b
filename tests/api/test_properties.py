"""Whatever the sizes, precision and SNR: no crash and no NaN."""

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import uura_torch as ut

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")


@st.composite
def settings(draw):
    num_bits = draw(st.integers(1, 7))
    length = draw(st.integers(1, min(2**num_bits, 20)))
    grids = [f"{width}x{length // width}" for width in range(1, 21) if length % width == 0]
    return {
        "num_bits": num_bits,
        "codeword_length": length,
        "grid": draw(st.none() | st.sampled_from(grids)),
        "num_interferers": draw(st.sampled_from([0, 0, 2])),
        "num_active": draw(st.sampled_from([0, 1, 2, 5, 30])),
        "num_antennas": draw(st.sampled_from([1, 2, 3, 16, 40])),
        "num_slots": draw(st.integers(1, 5)),
        "snr_db": draw(st.integers(-20, 100)),
        "power": draw(st.sampled_from(["equal", "uniform", "cell"])),
        "rho": draw(st.sampled_from([0, 0.9, 1])),
        "codebook": draw(st.sampled_from(["dft", "gaussian"])),
        "noise_var": draw(st.sampled_from([1.0, 1e-14, 1e6])),
    }


dtypes = st.sampled_from([torch.complex64, torch.complex128])
CORNER = {"num_bits": 5, "codeword_length": 8, "num_antennas": 2, "num_slots": 3, "num_active": 3}


def frame_of(fields, seed=0):
    return ut.simulate(ut.Scenario(**fields), torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(
    "decoder", ["paper", "unrolled", "tracking", "learned", "spatial", "separate", "coupled"]
)
@given(fields=settings(), dtype=dtypes, known=st.booleans())
@example(fields={**CORNER, "num_active": 0}, dtype=torch.complex64, known=True)
@example(fields={**CORNER, "num_antennas": 1, "snr_db": 100}, dtype=torch.complex64, known=False)
@example(fields={**CORNER, "num_slots": 1, "snr_db": -20}, dtype=torch.complex128, known=True)
@example(fields={**CORNER, "num_active": 20}, dtype=torch.complex128, known=True)
def test_decoders_give_well_formed_results(decoder, fields, dtype, known):
    frame = frame_of(fields)
    num_slots, size = len(frame.y), frame.codebook.size
    options = (
        {"parity": [0] + [fields["num_bits"] // 2] * (num_slots - 1)}
        if decoder == "coupled"
        else {}
    )
    count = min(fields["num_active"], size) if known else None
    result = ut.decode(
        frame.y.to(dtype),
        frame.codebook,
        frame.noise_var,
        decoder,
        count,
        grid=frame.grid,
        **options,
    )

    rows = len(result.indices)
    assert count is None or rows <= count
    assert result.indices.dtype == torch.int64 and result.indices.shape == (rows, num_slots)
    assert ((result.indices >= -1) & (result.indices < size)).all()
    assert result.bits.shape == (rows, num_slots * fields["num_bits"])
    assert result.gains.shape == (rows,) and result.gains.isfinite().all()
    assert ((result.confidence >= 0) & (result.confidence <= 1)).all()
    assert torch.stack(result.gamma).isfinite().all()


@pytest.mark.parametrize("detector", ["ml", "coordinate_descent", "unrolled"])
@given(fields=settings(), dtype=dtypes)
def test_detectors_give_finite_non_negative_gains(detector, fields, dtype):
    frame = frame_of({**fields, "num_slots": 1})
    gamma = ut.detect(frame.y.to(dtype), frame.codebook, frame.noise_var, detector, grid=frame.grid)
    assert gamma.shape == (1, frame.codebook.size) and gamma.dtype == dtype.to_real()
    assert gamma.isfinite().all() and (gamma >= 0).all()


@given(size=st.integers(1, 4), seed=st.integers(0, 99))
def test_a_batch_as_large_as_the_array_is_not_confused_with_it(size, seed):
    fields = {**CORNER, "num_antennas": size, "num_slots": size, "snr_db": 25}
    frames = [frame_of(fields, seed + offset) for offset in range(size)]
    batch = ut.decode(torch.stack([frame.y for frame in frames]), frames[0].codebook, 1.0)
    for result, frame in zip(batch, frames, strict=True):
        assert torch.equal(result.indices, ut.decode(frame.y, frame.codebook, 1.0).indices)


@pytest.mark.parametrize(
    "decoder", ["paper", "unrolled", "tracking", "learned", "spatial", "separate"]
)
@pytest.mark.parametrize("count", [None, 2])
def test_silent_sub_slots_are_survived(small, decoder, count):
    frame = small()
    for silent in ([0], [2], [0, 1, 2, 3]):
        y = frame.y.index_fill(0, torch.tensor(silent), 0)
        result = ut.decode(y, frame.codebook, 1.0, decoder, count)
        assert (result.indices[:, silent] == -1).all() and result.confidence.isfinite().all()
