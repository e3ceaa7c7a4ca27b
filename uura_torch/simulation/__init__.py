"""Transmitter and channel. No decoder imports this package."""

from uura_torch.simulation.scenario import Scenario
from uura_torch.simulation.seeds import generator_for
from uura_torch.simulation.transmitter import SimulatedFrame, simulate, transmit

__all__ = ["Scenario", "SimulatedFrame", "generator_for", "simulate", "transmit"]
