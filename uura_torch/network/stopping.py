"""When a frame has had enough layers."""

from uura_torch.network import thresholds
from uura_torch.network.state import State
from uura_torch.network.window import Window


def progress_of(state: State) -> float:
    """How many messages the tracks are worth, counting pieces of one by their likely links."""
    tracks = state.tracks
    linked = tracks.probability.detach()[:, 1:] * tracks.present[:, :-1]
    return float(linked.sum() / max(linked.shape[1], 1) + tracks.confidence.detach().sum()) / 2


def is_explained(window: Window, state: State) -> bool:
    """Whether the likely messages hold all codewords that seem to have been sent."""
    return state.unexplained < thresholds.NOTHING_LEFT * len(window.y)


def is_light(window: Window, state: State) -> bool:
    """Whether the users are too few to hide others."""
    return state.users * len(state.modes.shapes) < thresholds.LIGHT_LOAD * window.y.shape[1]


def hides_nobody(window: Window, state: State) -> bool:
    """Whether a layer could see any user, although those that it found were not yet cancelled."""
    is_clean = bool((state.clutter.floor < thresholds.CLEAN_FLOOR * window.noise).all())
    return is_light(window, state) and is_clean


def patience(window: Window, state: State) -> int:
    """How many layers in a row may make no progress.

    One is enough if only users without any node are missing, since nothing new has been cancelled
    that could uncover them. Linking all anew pays if much is missing.
    """
    missing = state.unexplained / len(window.y)
    if missing - state.unseen < thresholds.NOTHING_LEFT:
        return 1
    troubled = missing > thresholds.TROUBLED_SHARE * state.users
    return thresholds.RELINKING_EFFORT if troubled else thresholds.PATIENCE


def leaves_no_doubt(window: Window, state: State) -> bool:
    """Whether all codewords that seem to have been sent lie on sure tracks, of whatever length."""
    sure = state.tracks.probability.detach() > thresholds.SURE_CODEWORD
    linked = int((sure & (sure.sum(1, True) > 1)).sum())
    unsure = state.users * len(window.y) - linked
    return unsure < thresholds.DOUBTFUL_CODEWORDS and is_light(window, state)
