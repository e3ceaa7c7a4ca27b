"""Transmitter and channel. No decoder imports this package."""

from uura_torch.simulation.scenario import Scenario
from uura_torch.simulation.transmitter import SimulatedFrame, simulate, transmit
from uura_torch.support.seeds import generator_for

__all__ = ["Scenario", "SimulatedFrame", "generator_for", "simulate", "transmit"]
