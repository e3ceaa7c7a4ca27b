"""Every setting of the final pass. Scores are log-likelihood ratios, in nats."""

from dataclasses import dataclass

PARTS = (
    *("refit", "reassign", "relink", "drop", "pursue", "shift", "rematch"),
    *("spatial", "colour", "bursts", "rebase", "common", "shared", "fragments", "shortcut"),
)
"""The moves, and then the parts of the model and the rules, that an ablation can leave out."""


@dataclass(frozen=True)
class Settings:
    """What the final pass assumes, and how much work it may do. All were set on tuning seeds."""

    rounds: int = 60
    """The most rounds of moves."""
    patience: int = 3
    """The pass ends after this many rounds in a row that add under half a likely message."""
    without: frozenset[str] = frozenset()
    """Those of ``PARTS`` that are left out."""
    clear: float = 0.999
    """A frame needs no pass if the forward pass is this sure of every class."""

    residue: float = 0.2
    """The power, over the noise, that all users together may have outside the modes."""
    most_modes: int = 10
    """The most modes of a channel within a sub-slot."""
    leading_modes: int = 4
    """The modes that decide which sub-blocks belong together. The others only cancel."""
    window: int = 12
    """The most sub-slots that are modelled together."""
    components: int = 8
    """How many components of a user's course are samples of its spatial covariance."""
    own_spectrum_snr: float = 3.0
    """At this SNR a refit takes a user's spectrum half the way back to the population's."""
    least_shrinkage: float = 0.1
    """However strong the user is, it goes back by this share."""

    erasure: float = 2.0
    """A user goes without a codeword rather than take one that scores less."""
    decisive: float = 25.0
    """A rival whose rough score is further behind than this is not scored exactly."""
    rivals: int = 5
    """The most rivals of one choice that are scored exactly."""
    false_strangers: float = 4.0
    """How many idle codewords of a sub-slot may pass for a user whom no message explains."""
    worst_term: float = -6.0
    """The least evidence from one sub-slot. Below it, the right codeword may yet be found."""
    hopeless: float = -10.0
    """A message with less evidence is dropped. Above it, one may still be mended."""
    fragment: float = 30.0
    """What a link gains for joining a head and a tail that are both complete."""

    false_seeds: float = 0.02
    """How many idle codewords of a sub-slot may start a pursuit where all users are strong."""
    seeds: int = 10
    """The most codewords of a sub-slot that start a pursuit. It chooses among 20 times as many."""
    deep_seeds: int = 200
    """The same once those find too few users, but at most one codeword in 128."""

    def uses(self, part: str) -> bool:
        """Whether one of ``PARTS`` is left in."""
        return part not in self.without
