"""The mixing that devices implement from the manual."""

import hashlib
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import uura_torch as ut


def by_the_manual(bits):
    """On strings and integers, as a device would do it."""
    halves = [bits[: len(bits) // 2], bits[len(bits) // 2 :]]
    for number in range(8):
        changed, kept = halves[number % 2], halves[1 - number % 2]
        padded = kept + "0" * (-len(kept) % 8)
        data = bytes(int(padded[at : at + 8], 2) for at in range(0, len(padded), 8))
        text = b"uura" + bytes([number]) + len(bits).to_bytes(4, "big") + data
        stream = "".join(f"{byte:08b}" for byte in hashlib.shake_128(text).digest(len(bits)))
        halves[number % 2] = "".join("01"[a != b] for a, b in zip(changed, stream, strict=False))
    return "".join(halves)


def scrambled(bits):
    return "".join(map(str, ut.scramble([int(bit) for bit in bits]).tolist()))


@given(st.text("01", min_size=1, max_size=300))
def test_it_is_what_the_manual_describes_and_can_be_undone(bits):
    assert scrambled(bits) == by_the_manual(bits)
    assert ut.unscramble([int(bit) for bit in scrambled(bits)]).tolist() == list(map(int, bits))


def test_the_manuals_vectors_hold(root):
    page = (root / "docs" / "formats.md").read_text(encoding="utf-8")
    vectors = re.findall(r"^\| (\d+) \| `([0-9a-f]+)` \| `([0-9a-f]+)` \|$", page, re.MULTILINE)
    assert len(vectors) == 5
    for length, payload, sent in vectors:
        bits = [f"{int(x, 16):0{4 * len(x)}b}"[: int(length)] for x in (payload, sent)]
        assert scrambled(bits[0]) == bits[1]


def test_one_changed_bit_changes_every_sub_block():
    bits = torch.cat([torch.zeros(1, 96), torch.eye(96)]).long()
    sent = ut.scramble(bits)
    assert abs((sent[1:] != sent[0]).double().mean() - 0.5) < 0.02
    indices = ut.bits_to_indices(sent, 12)
    assert (indices[1:] == indices[0]).sum() <= 2


def test_any_batch_keeps_its_shape_and_an_erasure_takes_its_whole_row():
    bits = torch.zeros(2, 3, 17, dtype=torch.long)
    bits[1, 2, 5] = -1
    payloads = ut.unscramble(bits)
    assert payloads.shape == bits.shape and (payloads[1, 2] == -1).all()
    assert (payloads[0] >= 0).all() and (bits[0] == 0).all()
    assert ut.scramble(torch.zeros(0, 96)).shape == (0, 96)


@pytest.mark.parametrize("bits", [1, [0, 2], [0.5], "0101"])
def test_what_is_no_bits_is_refused(bits):
    with pytest.raises(ut.InputError, match="bits"):
        ut.scramble(bits)
