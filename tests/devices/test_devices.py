"""Every decoder, detector and training step runs on the device of its input."""

import numpy as np
import pytest
import torch
from lightning.fabric.utilities import move_data_to_device

import uura_torch as ut
from uura_torch.api import registry
from uura_torch.simulation import transmit
from uura_torch.training import LearnedModule, UnrolledModule, load_train_config
from uura_torch.training.data import draw_batch, draw_channel_batch
from uura_torch.training.sources import ChannelSource

pytestmark = pytest.mark.filterwarnings("ignore")

SMALL = {"num_active": 4, "num_antennas": 16, "codeword_length": 24, "num_bits": 7, "num_slots": 4}
GRID = {"grid": "12x2", "channel": "delay_doppler", "speed_kmh": 60}
FRAMES = {
    "flat": {"rho": 0.9},
    "dense": {"rho": 0.9, "codebook": "gaussian"},
    "grid": GRID,
    "interfered": {"rho": 0.9, "num_interferers": 2, "noise_spread_db": 15},
}
TRACKED = {
    "easy": {"rho": 0.98, "codeword_length": 48, "num_antennas": 32, "snr_db": 15},
    "weak": {"rho": 0.9, "snr_db": 2, "num_active": 10},
    "directions": {"channel": "ula", "num_antennas": 32},
    "static": {"rho": 1, "codeword_length": 200, "num_bits": 10, "num_active": 30, "snr_db": 2},
    "very long": {"rho": 0.9, "codeword_length": 1024, "num_bits": 12, "num_slots": 3},
    "wide": {**GRID, "grid": "24x1", "timing_offset_s": 2e-6, "snr_db": 20},
}


@pytest.mark.parametrize(
    "misuse",
    [
        lambda there, here: there + here,
        lambda there, here: there.index_select(0, here.long()),
        lambda there, here: here[there.long()],
        lambda there, here: torch.cat([there[:1].double(), here.double()]),
        lambda there, here: np.asarray(there * 2),
        lambda there, here: torch.rand(2, device=there.device, generator=torch.Generator()),
    ],
)
def test_the_stand_in_refuses_what_cuda_refuses(gpu, misuse):
    here = torch.ones(2)
    with gpu:
        there = here.to(gpu.device)
        assert (there[here.long()] * here[0]).device == gpu.device != here.device
        with pytest.raises((RuntimeError, TypeError), match=r"two devices|GPU"):
            misuse(there, here)


def test_the_stand_in_watches_the_backward_pass(gpu):
    class Careless(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * 2

        @staticmethod
        def backward(ctx, grad):
            return grad * ctx.saved_tensors[0] * torch.ones(2)

    with gpu, pytest.raises(RuntimeError, match="two devices"):
        gpu.backward(Careless.apply(torch.ones(2, device=gpu.device, requires_grad=True)).sum())


def check_decoder(gpu, frame, decoder, **options):
    known = frame.codebook, frame.noise_var, decoder
    here = ut.decode(frame.y, *known, grid=frame.grid, **options)
    with gpu:
        there = ut.decode(frame.y.to(gpu.device), *known, grid=frame.grid, **options)
        assert {x.device for x in (there.indices, there.bits, there.gains)} == {gpu.device}
        assert ut.score(there.indices, frame.true_indices) == ut.score(
            here.indices, frame.true_indices
        )
    assert torch.equal(there.indices, here.indices)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("decoder", registry.DECODERS)
def test_a_decoder_gives_the_same_messages_on_the_device(gpu, draw, decoder, kind):
    code = {"parity": [0, 3, 3, 7]} if decoder == "coupled" else {}
    check_decoder(gpu, draw(**SMALL, **FRAMES[kind], **code), decoder, **code)


@pytest.mark.parametrize("kind", TRACKED)
def test_so_does_the_receiver_on_each_kind_of_frame(gpu, draw, kind):
    check_decoder(gpu, draw(**{**SMALL, **TRACKED[kind]}), "learned")


@pytest.mark.parametrize("decoder", ["paper", "unrolled"])
def test_so_does_a_batch(gpu, draw, decoder):
    frames = [draw(index, **SMALL, power="ladder") for index in range(2)]
    y, known = torch.stack([frame.y for frame in frames]), (frames[0].codebook, 1.0, decoder)
    with gpu:
        there = ut.decode(y.to(gpu.device), *known)
    assert [r.indices.tolist() for r in there] == [r.indices.tolist() for r in ut.decode(y, *known)]


@pytest.mark.parametrize("kind", ["flat", "dense", "grid"])
@pytest.mark.parametrize("detector", registry.DETECTORS)
def test_a_detector_gives_the_same_gains_on_the_device(gpu, draw, detector, kind):
    frame = draw(**SMALL, **FRAMES[kind])
    known = frame.codebook, 1.0, detector
    grid = None if detector in ("amp", "coordinate_descent") else frame.grid
    with gpu:
        there = ut.detect(frame.y[:2].to(gpu.device), *known, grid=grid)
        assert there.device == gpu.device
    torch.testing.assert_close(there, ut.detect(frame.y[:2], *known, grid=grid))


@pytest.mark.parametrize("grid", [None, "12x2"])
@pytest.mark.parametrize("name", ["smoke", "quick"])
def test_a_training_step_and_its_validation_run_on_the_device(gpu, name, grid):
    sizes = [f"scenario.{key}={value}" for key, value in SMALL.items()]
    more = [f"scenario.{key}={value}" for key, value in GRID.items()] if grid else []
    config = load_train_config(name, [*sizes, *more, "batch_size=1", "mixture=[]"])
    learned = config.channel_model is not None
    module = (LearnedModule if learned else UnrolledModule)(config)
    groups = draw_batch(config, "validation", 0)
    batch = draw_channel_batch(ChannelSource(config), 0, True) if learned else groups
    with gpu:
        module.to(gpu.device)
        loss = module.training_step(move_data_to_device(batch, gpu.device), 0)
        assert loss.device == gpu.device
        gpu.backward(loss)
        with torch.no_grad():
            module.on_evaluation_start()
            module.measure("validation", move_data_to_device(groups, gpu.device), 0)
            assert np.isfinite(list(module.figures().values())).all()
    slopes = [weight.grad.flatten() for weight in module.parameters() if weight.grad is not None]
    assert torch.cat(slopes).isfinite().all() and torch.cat(slopes).any()


def test_the_receivers_loss_has_its_gradient_on_the_device(gpu, draw):
    frame, network = draw(**SMALL, **GRID), ut.load_checkpoint("receiver").receiver
    with gpu:
        network.to(gpu.device).requires_grad_()
        y, sent = (x[None].to(gpu.device) for x in (frame.y, frame.true_indices))
        loss = network.loss(y, frame.codebook, sent, frame.grid, depth=2)
        assert loss.device == gpu.device
        gpu.backward(loss)
    assert network.layer.detect.log_factors.grad.any()


def test_the_transmitter_takes_tensors_on_the_device(gpu, draw):
    scenario, frame = ut.Scenario(**SMALL), draw(**SMALL)
    ofdm = ut.Ofdm(ut.ResourceGrid(12, 2), 32, [4, 3], -6, nr_phase_hz=3.5e9)
    bits = ut.indices_to_bits(frame.true_indices[0], 7)

    def run(device):
        truth = [x.to(device) for x in (frame.true_indices, frame.gains, frame.channels)]
        samples = ut.encode(ut.scramble(bits.to(device)), frame.codebook, ofdm)
        found = [
            ut.simulate(scenario, torch.Generator().manual_seed(0), truth[2]).y,
            transmit(*truth, frame.codebook, 1.0, torch.Generator().manual_seed(0)),
            samples,
            ofdm.demodulate(samples[:, None]),
            ut.unscramble(bits.to(device)),
        ]
        assert {each.device for each in found} == {torch.device(device)}
        return found

    with gpu:
        there = run(gpu.device)
    torch.testing.assert_close(there, run("cpu"))


def test_results_and_frames_on_the_device_are_saved_and_drawn(gpu, draw, tmp_path):
    frame = draw(**SMALL, power="ladder")
    with gpu:
        frame = ut.simulate(ut.Scenario(**SMALL), torch.Generator(), frame.channels.to(gpu.device))
        result = ut.decode(frame.y, frame.codebook, 1.0)
        ut.save_frame(tmp_path / "frame.npz", frame)
        for name in ("result.json", "result.npz", "result.csv"):
            ut.save_result(tmp_path / name, result)
        assert result.plot().lines and frame.true_gamma().device == gpu.device
    assert torch.equal(ut.load_frame(tmp_path / "frame.npz").y, frame.y)
