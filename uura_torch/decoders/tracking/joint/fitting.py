"""The move that changes no message: fit the noise, the users' spectra and the modes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from uura_torch.decoders.tracking.joint.density import Expected, Seen
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.slots import Heard
from uura_torch.decoders.tracking.joint.spectra import normalised
from uura_torch.decoders.tracking.joint.users import Courses, Users
from uura_torch.decoders.tracking.rows import select
from uura_torch.decoders.tracking.settings import LEAST_SHRINKAGE, OWN_SPECTRUM_SNR
from uura_torch.detectors.whitening import shrunk_covariance

_GAPS = (0, 1, 2, 3, 4, 6, 8, 12, 20, 40, math.inf)
"""The idle symbols between sub-slots that are tried."""


def fit_noise(frame: Frame, users: Users, heard: Sequence[Heard]) -> tuple[Frame, Users]:
    """The frame with the noise that the residuals show, and the users as seen in that."""
    floors = [max(h.floor * min(max(h.misfit, 1 / 3), 3), frame.least_floor) for h in heard]
    if not frame.settings.uses("colour"):
        return replace(frame, floors=floors), users
    rows = frame.unwhitened(torch.cat([h.residual.rows for h in heard]).to(torch.complex128))
    found = shrunk_covariance(rows, sum(h.residual.freedom for h in heard))
    values, whitening = frame.unwhitened(users.seen.values), None
    if found is not None:
        whitening = (found[1] * found[0].rsqrt()) @ found[1].mH
        values = values @ whitening
    users = users._replace(seen=Seen(values, users.seen.noise))
    return replace(frame, floors=floors, whitening=whitening), users


def fit_spectra(frame: Frame, users: Users, courses: Courses) -> tuple[Frame, Users]:
    """One step w ← w·b/a for each user's spectrum, and one back towards the population's."""
    if len(users.gains) == 0 or not frame.settings.uses("refit"):
        return frame, users
    ratios = courses.ratios()
    gains = (users.spectra * ratios).sum((1, 2), True).clamp(min=1e-3 * frame.least_floor)
    snr = gains / users.seen.noise[..., 0, 0].real.median(1).values[:, None, None]
    shrinkage = (1 / (1 + snr / OWN_SPECTRUM_SNR)).clamp(min=LEAST_SHRINKAGE)
    # In noise b/a stays near 1 and the plain step crawls, so a weak user takes a longer one.
    shapes = normalised(
        users.spectra * ratios.clamp(max=1 / shrinkage + 1) ** (1 + 4 * shrinkage**2)
    )
    weights = users.trust.sum(1)[:, None, None] + 1e-9
    prior = frame.atoms.prior(shapes, weights)
    spectra = torch.lerp(shapes.clamp(min=1e-30).log(), prior.log(), shrinkage).exp()
    population = normalised((shapes * weights).sum(0).clamp(min=1e-12))
    users = users._replace(spectra=gains * normalised(spectra))
    return replace(frame, population=population), users


def _best_gap(frame: Frame, users: Users) -> float:
    atoms = frame.leading.atoms
    strongest = select(users, users.gains.argsort(descending=True)[:8])
    strongest = strongest.leading(len(atoms.shapes), frame.atoms)
    now = _GAPS.index(atoms.gap)
    near = _GAPS[max(now - 2, 0) : now + 3] if now else (0, 1, 6, math.inf)
    return min(near, key=lambda gap: Courses(strongest, replace(atoms, gap=gap)).cost())


def _fit_modes(frame: Frame, users: Users, expected: Expected) -> tuple[Frame, Users, Expected]:
    """The frame in the modes, and with the gap between sub-slots, that suit the users' spectra."""
    assert frame.rest is not None
    old = frame.atoms.shapes
    atoms = replace(frame.atoms, gap=_best_gap(frame, users))
    atoms = atoms.suited_to(users.spectra)
    new = atoms.shapes.conj() / old.shape[1]
    turn, unseen = new @ old.mT, new @ frame.rest @ new.mH
    unseen.diagonal().add_(1e-9)
    unseen = unseen * users.gains[:, None, None, None]

    def turned(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return turn @ mean, turn @ covariance @ turn.mH + unseen

    frame = replace(frame, atoms=atoms, rest=atoms.rest(users.spectra.sum(0)))
    return frame, users._replace(seen=Seen(*turned(*users.seen))), Expected(*turned(*expected[:2]))


def refit(frame: Frame, users: Users, heard: Sequence[Heard]) -> tuple[Frame, Users]:
    """Fit all that is continuous, after the sub-slots were ``heard``."""
    frame, users = fit_noise(frame, users, heard)
    if len(users.gains) == 0:
        return frame, users
    courses = Courses(users, frame.atoms)
    frame, users = fit_spectra(frame, users, courses)
    if frame.atoms.grid is None:
        return fit_spectra(frame, users, Courses(users, frame.atoms))
    # A grid has more unknowns in a sub-slot than samples, so its users need a further exchange.
    expected = courses.expected()
    if frame.settings.uses("rebase"):
        frame, users, expected = _fit_modes(frame, users, expected)
    return fit_noise(frame, *frame.listen(users, expected))
