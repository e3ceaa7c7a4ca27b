"""From a received sub-slot to its first scene: whiten, detect and choose the modes."""

from uura_torch.decoders.base import SubSlot
from uura_torch.decoders.scene import Basis, Scene, View
from uura_torch.detectors.ml import quick_detection
from uura_torch.detectors.whitening import Whitening, is_white, learn_whitening

# A mode is followed if all users together put this much of the noise's power into it, or if it
# holds this share of each. Beyond eight modes the UMa figures no longer improve.
_MINOR_MODE = 0.1
_MAJOR_MODE = 0.03
_MAX_MODES = 8


def receive(slot: SubSlot, last: View | None, entry_deviations: float, thorough: bool) -> Scene:
    """Detect ``slot``, starting from the noise and the modes of the ``last`` one.

    Unless ``thorough``, the noise is only learned again if the scene contradicts it.
    """
    whitening = Whitening() if last is None else last.whitening
    gamma = quick_detection(whitening.apply(slot.y), slot.codebook, entry_deviations)
    if last is None:
        least = min(_MINOR_MODE / max(slot.fit.load, 1e-3), _MAJOR_MODE) if slot.fit else 0
        basis = Basis(slot.codebook, slot.y.device, least, _MAX_MODES)
    else:
        basis = last.basis

    def scene() -> Scene:
        white = slot._replace(y=whitening.apply(slot.y), power=slot.power / whitening.level)
        return Scene.detected(View(white, basis, whitening), gamma)

    if not thorough and is_white((first := scene()).residual):
        return first
    whitening, gamma = learn_whitening(slot.y, slot.codebook, whitening, gamma, entry_deviations)
    return scene()
