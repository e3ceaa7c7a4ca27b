"""A researcher's own features and steps: they train, save, load and run, or are refused clearly."""

import pytest
import torch

import uura_torch as ut
from uura_torch.layers import Receiver, ReceiverArchitecture, Shortcuts
from uura_torch.network.features import catalogue

pytestmark = pytest.mark.filterwarnings("ignore::uura_torch.errors.UuraWarning")

SIZES = {"num_active": 5, "num_antennas": 16, "codeword_length": 24, "num_bits": 7, "num_slots": 3}
STEPS = {
    "detect": ut.layers.Detect,
    "observe": ut.layers.Observe,
    "beams": ut.layers.BeamForecaster,
    "link": ut.layers.Link,
    "smooth": ut.layers.Smooth,
}


def gain_product(pairs):
    return (pairs.of_side(pairs.sides.gain, 0) * pairs.of_side(pairs.sides.gain, 1)).log() / 8


@ut.layers.node_feature
def root_length(sides):
    return sides.length.sqrt()


class ScaledLink(ut.layers.Link):
    def __init__(self, width):
        super().__init__(width)
        self.scale = torch.nn.Parameter(torch.ones(()))

    def encode(self, pairs):
        nodes, hidden = super().encode(pairs)
        return nodes, self.scale * hidden


CUSTOM = {"link": ScaledLink, "features": [gain_product, root_length]}


@pytest.fixture
def frame(draw):
    return draw(**SIZES, rho=0.95, snr_db=12)


@pytest.fixture
def shipped():
    return ut.load_checkpoint("receiver").receiver


def decoded(receiver, frame):
    with torch.no_grad():
        return receiver(frame.y[None], frame.codebook)


def test_features_have_distinct_names_and_the_shipped_receiver_leaves_some_out(shipped):
    assert len(set(catalogue.NAMES)) == len(catalogue.NAMES)
    assert set(shipped.feature_names) < set(catalogue.NAMES)


def test_added_features_and_weights_start_without_influence(shipped, frame):
    mine = Receiver(custom=CUSTOM).start_from(shipped)
    assert mine.feature_names[-2:] == ("gain_product", "node.root_length")
    ours, theirs = decoded(shipped, frame), decoded(mine, frame)
    assert torch.equal(ours.indices, theirs.indices)
    assert torch.allclose(ours.confidence, theirs.confidence, atol=1e-4)


def test_a_dropped_feature_is_not_computed_and_stays_dropped(frame, tmp_path, monkeypatch):
    monkeypatch.setitem(catalogue.PAIR_FUNCTIONS, "delay_gap", None)
    lean = Receiver(ReceiverArchitecture(16, 2, without=["delay_*", "bridge_*"]))
    assert not any(name.startswith(("delay_", "bridge_")) for name in lean.feature_names)
    ut.save_checkpoint(tmp_path / "lean.safetensors", lean)
    again = ut.load_checkpoint(tmp_path / "lean.safetensors").receiver
    assert again.feature_names == lean.feature_names
    assert torch.equal(decoded(again, frame).confidence, decoded(lean, frame).confidence)
    with pytest.raises(TypeError):
        decoded(Receiver(), frame)


def complex_valued(pairs):
    return 1j * gain_product(pairs)


def misshapen(pairs):
    return torch.zeros(2, 3, 4)


@pytest.mark.parametrize(
    ("form", "custom", "cause"),
    [
        ({"features": ["gain_gap"]}, {}, "a link needs"),
        ({"without": ["gain_gab"]}, {}, "gain_gap"),
        ({}, {"features": [lambda pairs: 0]}, "with def"),
        ({}, {"features": [gain_product, gain_product]}, "already"),
        ({}, {"features": [complex_valued]}, "must be real"),
        ({}, {"features": [misshapen]}, "must broadcast"),
        ({}, {"link": torch.nn.Identity}, "must derive from"),
        ({}, {"lnik": ScaledLink}, "link"),
    ],
)
def test_a_part_that_cannot_serve_is_refused_with_its_cause(frame, form, custom, cause):
    with pytest.raises(ut.InputError, match=cause):
        decoded(Receiver(ReceiverArchitecture(8, 1, **form), custom), frame)


@pytest.mark.parametrize("role", STEPS)
def test_decode_and_streams_go_through_each_step_of_ones_own(role, shipped, frame):
    calls = []

    class Counted(STEPS[role]):
        def forward(self, *arguments, **keywords):
            calls.append(role)
            return super().forward(*arguments, **keywords)

    mine = Receiver(custom={role: Counted}).start_from(shipped)
    result = ut.decode(frame.y, frame.codebook, 1.0, "learned", checkpoint=mine)
    assert calls and ut.score(result.indices, frame.true_indices).p_e == 0
    calls.clear()
    stream = ut.Stream(frame.codebook, 1.0, "learned", checkpoint=mine)
    for y in frame.y:
        stream.push(y)
    assert calls


class OffsetSmooth(ut.layers.Smooth):
    def __init__(self):
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(()))


@pytest.mark.usefixtures("undrawn")
@pytest.mark.usefixtures("undrawn")
def test_own_parts_train_reload_only_as_themselves_and_run_on_workers(tmp_path, frame):
    custom = CUSTOM | {"smooth": OffsetSmooth}
    settings = [f"scenario={SIZES}", "mixture=[{rho: 0.8}]", "receiver={width: 8, depth: 2}"]
    settings += ["steps=3", "batch_size=1", "validation_frames=1", f"out={tmp_path / 'run'}"]
    # Workers import this file, and have no use for Lightning.
    ut.training.train(ut.training.load_train_config("stitch", settings), custom)
    mine = ut.load_checkpoint(tmp_path / "run", custom)
    assert type(mine.receiver.layer.link) is ScaledLink and mine.receiver.layer.link.scale != 1
    for wrong in (None, CUSTOM, custom | {"link": ut.layers.Link}):
        with pytest.raises(ut.InputError, match="ScaledLink"):
            ut.load_checkpoint(tmp_path / "run", wrong)
    sweep = {"scenario": SIZES | {"rho": 0.95}, "max_frames": 2, "with_paper": False}
    sweep |= {
        "with_genie": False,
        "decoders": [{"name": "learned", "options": {"checkpoint": mine}}],
    }
    here, there = (ut.evaluate(**sweep, workers=n, out=tmp_path / str(n))[0] for n in (1, 2))
    assert (here["frames"], here["p_e"]) == (2, there["p_e"])


def test_a_part_that_was_put_in_by_hand_never_reloads_as_the_shipped_class(tmp_path):
    receiver, path = Receiver(ReceiverArchitecture(8, 1)), tmp_path / "own.safetensors"
    receiver.layer.link = ScaledLink(8)
    ut.save_checkpoint(path, receiver)
    with pytest.raises(ut.InputError, match="ScaledLink"):
        ut.load_checkpoint(path)
    assert type(ut.load_checkpoint(path, {"link": ScaledLink}).receiver.layer.link) is ScaledLink


def test_a_new_link_takes_the_shipped_ones_weights(shipped, frame):
    before, link = decoded(shipped, frame), ut.layers.Link(shipped.architecture.width)
    link.load_state_dict(shipped.layer.link.state_dict())
    shipped.layer.link = link
    assert torch.equal(decoded(shipped, frame).confidence, before.confidence)


def test_a_loaded_receiver_learns_in_ones_own_loop(shipped, frame):
    optimiser = torch.optim.SGD(shipped.parameters(), 1e-3)
    before = shipped.layer.link.pair.weight.clone()
    shipped.loss(frame.y[None], frame.codebook, frame.true_indices[None], depth=1).backward()
    optimiser.step()
    assert not torch.equal(shipped.layer.link.pair.weight, before)
    assert torch.equal(ut.load_checkpoint("receiver").receiver.layer.link.pair.weight, before)


def test_it_decodes_inside_autocast_and_float64(shipped, frame):
    plain = decoded(shipped, frame).indices
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(decoded(shipped, frame).indices, plain)
    torch.set_default_dtype(torch.float64)
    try:
        result = ut.decode(frame.y, frame.codebook, 1.0, "learned")
        assert torch.equal(decoded(shipped, frame).indices, plain)
        assert torch.get_default_dtype() == torch.float64
        double = decoded(ut.load_checkpoint("receiver").receiver.double(), frame)
    finally:
        torch.set_default_dtype(torch.float32)
    for indices in (result.indices, double.indices[0][double.confidence[0] > 0.5]):
        assert ut.score(indices, frame.true_indices).p_e == 0


def test_without_shortcuts_all_layers_run_and_find_the_same_messages(shipped, frame):
    assert shipped(frame.y[None], frame.codebook, depth=5).depth < 5
    shipped.shortcuts = Shortcuts.without("all")
    assert shipped(frame.y[None], frame.codebook, depth=5).depth == 5
    result = ut.decode(frame.y, frame.codebook, 1.0, "learned", shortcuts_off="all", sweeps=5)
    assert ut.score(result.indices, frame.true_indices).p_e == 0
    with pytest.raises(ut.InputError, match="settling"):
        ut.decode(frame.y, frame.codebook, 1.0, "learned", shortcuts_off=["setling"])


def test_a_new_receiver_loads_the_shipped_state_dict_also_inside_another_module(shipped, frame):
    ours = torch.nn.ModuleDict({"inner": Receiver()})
    ours.load_state_dict({f"inner.{name}": x for name, x in shipped.state_dict().items()})
    assert len(ours["inner"].feature_names) > len(shipped.feature_names)
    now, then = decoded(ours["inner"], frame), decoded(shipped, frame)
    assert (
        torch.allclose(now.confidence, then.confidence, atol=1e-4) and then.confidence.max() > 0.9
    )


def test_a_new_receiver_loads_a_state_dict_with_the_first_releases_features(shipped, frame):
    first = Receiver(ReceiverArchitecture(features=list(catalogue.FIRST_NAMES))).start_from(shipped)
    (ours := Receiver()).load_state_dict(first.state_dict())
    assert torch.allclose(*(decoded(x, frame).confidence for x in (ours, first)), atol=1e-4)


def test_a_state_dict_does_not_lose_features_silently(shipped):
    fewer = Receiver(ReceiverArchitecture(without=["beam_*"]))
    with pytest.raises(RuntimeError, match="size mismatch"):
        fewer.load_state_dict(shipped.state_dict())
