"""Packets: what each sub-block gives, the CRC, and the cell."""

import binascii
import hashlib

import pytest
import torch

import uura_torch as ut


def random_bits(generator, *shape):
    return torch.randint(2, shape, generator=generator)


@pytest.mark.parametrize(("num_bits", "crc_bits"), [(12, 12), (7, 0), (17, 5), (1, 32)])
def test_a_payload_comes_back_and_each_sub_block_gives_its_bits_at_once(
    generator, num_bits, crc_bits
):
    packet, payload = ut.Packet(num_bits, crc_bits, cell=3), random_bits(generator, 2, 3, 70)
    sent = packet.pack(payload, generator)
    assert sent.shape == (2, 3, 70 + packet.overhead)
    assert torch.equal(packet.unpack(sent).payload, payload) and packet.unpack(sent).valid.all()
    assert torch.equal(packet.peek(sent[..., : 3 * num_bits]), payload[..., : 2 * num_bits])


def test_the_bits_are_those_that_the_manual_specifies(generator):
    payload = torch.tensor([int(bit) for byte in b"123456789" for bit in f"{byte:08b}"])
    sent = ut.bits_to_indices(ut.Packet(8, 16, cell=17).pack(payload, generator), 8).tolist()
    plain = bytearray()
    for count in range(1, len(sent)):
        before = b"".join(index.to_bytes(4) for index in sent[:count])
        mask = hashlib.shake_128(b"uura packet\x08" + (17).to_bytes(4) + before).digest(1)[0]
        plain.append(sent[count] ^ mask)
    assert plain == b"123456789" + binascii.crc_hqx(b"123456789", 0xFFFF).to_bytes(2)


def test_equal_payloads_share_no_more_codewords_than_chance_gives(generator):
    sent = ut.bits_to_indices(ut.Packet(12).pack(torch.zeros(50, 84), generator), 12)
    assert min(len(column.unique()) for column in sent.T) >= 48


def test_a_wrong_or_erased_sub_block_and_another_cell_fail(generator):
    packet = ut.Packet(12, 12, cell=1)
    sent = packet.pack(random_bits(generator, 300, 72), generator)
    flipped, erased = sent.clone(), sent.clone()
    flipped[:, 40] ^= 1
    erased[:, 24:36] = -1
    for found in (packet.unpack(flipped), packet.unpack(erased), ut.Packet(12, 12, 2).unpack(sent)):
        assert found.valid.sum() <= 1 and (found.payload[~found.valid] == -1).all()
    assert (packet.peek(erased)[:, 12:] == -1).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ut.Packet(12, cell=-1), "cell"),
        (lambda: ut.Packet(12, 33), "crc_bits"),
        (lambda: ut.Packet(12).pack([0, 2]), "0 or 1"),
        (lambda: ut.Packet(12).pack("0101"), "array of bits"),
        (lambda: ut.Packet(12, 12).unpack([0] * 20), "at least 24"),
        (lambda: ut.Packet(12, 12).payload_bits(2), "no room"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ut.InputError, match=cause):
        call()
