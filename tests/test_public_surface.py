"""What release 0.1 offered keeps working, and the options are described where users look."""

import importlib
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import uura_torch as ut
from uura_torch.api import options, registry
from uura_torch.support.moved import MOVED

HOMES_IN_THE_FIRST_RELEASE = {
    "api": "Stream decode detect",
    "codebook": "Codebook DenseCodebook DFTCodebook",
    "messages": "bits_to_indices indices_to_bits score",
    "tree_code": "TreeCode",
    "result": "Result",
    "io.frames": "Frame load_frame save_frame",
    "evaluation.sweep": "evaluate",
}


@pytest.mark.parametrize(("module", "names"), HOMES_IN_THE_FIRST_RELEASE.items())
def test_exported_names_are_still_in_their_first_modules(module, names):
    home = importlib.import_module(f"uura_torch.{module}")
    assert all(getattr(home, name) is getattr(ut, name) for name in names.split())


def test_each_old_path_is_the_module_that_it_became():
    for old, new in MOVED.items():
        assert importlib.import_module(f"uura_torch.{old}").__name__ == f"uura_torch.{new}"
    moved_with_its_package = importlib.import_module("uura_torch.layers.receiver.link")
    assert moved_with_its_package.Link is ut.layers.Link


@pytest.mark.parametrize("decoder", registry.DECODERS)
def test_the_described_options_are_those_that_a_decoder_takes(decoder, uura):
    taken = set(registry.decoder_options(decoder)) - {"checkpoint"}
    assert taken == set(options.BY_DECODER[decoder].__annotations__)
    shown = uura("decode", "--help")[1]
    assert all(name in shown and name in ut.decode.__doc__ for name in taken)


def test_a_result_prints_briefly_and_draws_itself(small, tmp_path):
    frame = small()
    result = ut.decode(frame.y, frame.codebook, 1.0)
    assert "4 messages" in repr(result) and len(repr(result)) < 200
    assert len(result.plot().lines) >= 4


def test_threads_each_get_their_own_warning(draw):
    crowd, ladder = draw(num_slots=2), draw(num_slots=2, num_active=2, power="ladder")
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        list(pool.map(lambda f: ut.decode(f.y, f.codebook, 1.0), [crowd, ladder] * 4))
        assert warnings.filters == filters
    assert [each.category for each in caught] == [ut.StitchingWarning] * 4
