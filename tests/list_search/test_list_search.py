"""The list search on graphs that are made up, so that the truth about every path is known."""

import itertools

import torch

import uura_torch as ut
from uura_torch.list_search.beam import beam_search
from uura_torch.list_search.graph import Graph
from uura_torch.list_search.rounds import Attempt, find_messages
from uura_torch.list_search.scores import GainScore, NoScore


def messages(packet, count, num_slots, generator):
    payloads = torch.randint(2, (count, packet.payload_bits(num_slots)), generator=generator)
    return ut.bits_to_indices(packet.pack(payloads), packet.num_bits)


def graph_of(sent, size, gains=None):
    """One node for each user and sub-slot. Without ``gains`` nothing tells the users apart."""
    presence = torch.ones(sent.T.shape)
    noise = torch.ones(len(presence))
    scores = [NoScore(presence) if gains is None else GainScore(gains, noise, 32, presence)]
    return Graph(sent.T, presence, 0 * presence, 0, [size] * len(presence), scores)


def test_a_wide_beam_finds_just_the_paths_that_trying_all_of_them_does(generator):
    packet = ut.Packet(6, check_bits=8)
    graph, code = graph_of(messages(packet, 5, 5, generator), 64), packet.code(5)
    every = torch.tensor(list(itertools.product(range(5), repeat=5)))
    holding = every[packet.unpack(ut.indices_to_bits(graph.along(graph.words, every), 6)).valid]
    paths, truncated = beam_search(graph, code, torch.ones(5, 5), 4000)
    assert len(holding) > 5 and not truncated and sorted(paths.tolist()) == holding.tolist()


def test_gains_and_checks_together_stitch_what_the_checks_alone_cannot(generator):
    packet = ut.Packet(12, check_bits=24)
    sent, code = messages(packet, 40, 8, generator), packet.code(8)
    gains = (torch.linspace(3, 7, 40) + torch.randn(8, 40, generator=generator) / 32**0.5).exp()
    with_gains, without = (graph_of(sent, 4096, each) for each in (gains, None))
    found = find_messages(with_gains, code)
    assert ut.score(with_gains.along(sent.T, found.paths), sent).p_e == 0 and not found.bounded
    lost = find_messages(without, code, attempts=[Attempt(500)])
    assert lost.bounded and len(lost.paths) == 0


def test_paths_that_hold_by_chance_are_not_listed(generator):
    code = ut.Packet(12, check_bits=16).code(6)
    graph = graph_of(torch.randint(4096, (10, 6), generator=generator), 4096)
    assert len(beam_search(graph, code, torch.ones(6, 10), 24000)[0]) > 5
    assert len(find_messages(graph, code).paths) == 0


def test_a_user_is_found_under_a_stronger_ones_codeword(generator):
    packet = ut.Packet(12, check_bits=24)
    many = messages(packet, 400, 8, generator)
    for slot in (0, 3, 7):
        pair = many[(many[:, None, slot] == many[:, slot]).triu(1).nonzero()[0]]
        gains, presence = torch.tensor([[300.0, 20.0]]).repeat(8, 1), torch.ones(8, 2)
        words = pair.T.clone()
        words[slot, 1], presence[slot, 1] = -1, 0
        scores = [GainScore(gains, torch.ones(8), 32, presence)]
        graph = Graph(words, presence, 0 * presence, 0, [4096] * 8, scores)
        found = find_messages(graph, packet.code(8))
        assert ut.score(graph.along(words, found.paths), pair).p_e == 0
        assert (~found.owned).nonzero()[:, 1].tolist() == [slot]
