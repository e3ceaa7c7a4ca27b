"""The decoders and detectors by name."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from uura_torch.api.weights import (
    UnrolledDetector,
    learned_decoder,
    unrolled_decoder,
)
from uura_torch.decoders.base import Decoder
from uura_torch.decoders.checked import CheckedDecoder
from uura_torch.decoders.coupled import CoupledDecoder
from uura_torch.decoders.learned import NetworkDecoder
from uura_torch.decoders.paper import paper_decoder
from uura_torch.decoders.separate import SeparateDecoder
from uura_torch.decoders.spatial import SpatialDecoder
from uura_torch.detectors.amp import MmvAmp
from uura_torch.detectors.coordinate_descent import CoordinateDescent
from uura_torch.detectors.ml import MLDetector
from uura_torch.errors import InputError
from uura_torch.layers import ProximalSolver
from uura_torch.maths.likelihood import Observation
from uura_torch.model.packet import Packet
from uura_torch.support.checks import as_choice, check_options, keyword_names

Detector = Callable[[Observation], Tensor]

DECODERS: dict[str, Callable[..., Decoder[Any]]] = {
    "paper": paper_decoder,
    "unrolled": unrolled_decoder,
    "learned": learned_decoder,
    "spatial": SpatialDecoder,
    "separate": SeparateDecoder,
    "coupled": CoupledDecoder,
}
TRAINED = ("unrolled", "learned")
"""The decoders that take a checkpoint."""
DETECTORS: dict[str, Callable[..., Detector]] = {
    "ml": MLDetector,
    "coordinate_descent": CoordinateDescent,
    "unrolled": UnrolledDetector,
    "amp": MmvAmp,
}


def decoder_name(name: Any) -> str:
    """A key of ``DECODERS``. ``tracking`` is an earlier name of ``learned``, and stays valid."""
    return "learned" if name == "tracking" else as_choice("decoder", name, DECODERS)


def decoder_options(name: str) -> list[str]:
    """The option names of a decoder."""
    own = keyword_names(DECODERS[decoder_name(name)])
    return own + keyword_names(ProximalSolver) if name == "paper" else own


def make_decoder(
    name: str, num_active: int | None, options: dict[str, Any], packet: Packet | None = None
) -> Decoder[Any]:
    """Build a decoder, refusing options that it does not have."""
    name = decoder_name(name)
    if "checkpoint" in options and name not in TRAINED:
        raise InputError(
            f"a checkpoint is for the decoders 'unrolled' and 'learned', not for {name!r}"
        )
    check_options(f"{name!r} decoder", options, decoder_options(name))
    decoder = DECODERS[name](num_active, **options)
    # The older packet without a CRC only scrambles.
    if packet is None or not (packet.check_bits or packet.crc_bits):
        return decoder
    if isinstance(decoder, CoupledDecoder):
        raise InputError("'coupled' has the check bits of its own tree code, and takes no packet")
    if not isinstance(decoder, NetworkDecoder):
        return CheckedDecoder(decoder, packet)
    decoder.packet = packet
    return decoder


def make_detector(name: str, options: dict[str, Any]) -> Detector:
    """Build a detector, refusing options that it does not have."""
    build = DETECTORS[as_choice("detector", name, DETECTORS)]
    check_options(f"{name!r} detector", options, keyword_names(build))
    return build(**options)
