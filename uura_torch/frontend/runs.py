"""Where one frame ends and the next begins, if there is no pause between them.

Other devices come from other directions, and a transmitter that loops repeats its codewords.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from uura_torch.errors import ModelWarning
from uura_torch.frontend.alignment import Alignment
from uura_torch.frontend.radio import Radio
from uura_torch.frontend.search import MOST_SLOTS, FrameSearch
from uura_torch.support.notices import notify

_CHANGED, _CLEARLY = 0.15, 4.0
"""A boundary changes the covariance by this much, and so many times as much as other steps do."""
_REPEATED = 0.5


def _likeness(rows: Tensor) -> Tensor:
    """``[L, L]``: the cosines between the covariances of ``rows [L, N, C]``, less their traces."""
    grams = rows.mH @ rows
    diagonal = grams.diagonal(dim1=1, dim2=2)
    diagonal -= diagonal.mean(1, True)
    units = torch.nn.functional.normalize(grams.flatten(1), eps=1e-300)
    return (units @ units.mH).real


def _by_devices(y: Tensor, lengths: range) -> tuple[int, int] | None:
    """The first boundary and the frames' length, if the array's view changes just there."""
    steps, count = 1 - _likeness(y).diagonal(1), len(y)
    for length in lengths:
        for first in range(length) if len(lengths) == 1 else [0] * (count % length == 0):
            at = (torch.arange(1, count) - first) % length == 0
            if (
                at.any()
                and not at.all()
                and steps[at].min() > max(_CHANGED, _CLEARLY * float(steps[~at].max()))
            ):
                return first, length
    return None


def _loop_length(y: Tensor) -> int | None:
    """After how many sub-slots the same codewords come again, if they do."""
    alike = _likeness(y.mH)
    chance = max(float(alike.diagonal(1).abs().mean()), 0.01)
    lags = range(2, len(y) // 2 + 1)
    return next(
        (n for n in lags if alike.diagonal(n).min() > min(8 * chance, 1.5) * _REPEATED), None
    )


def _touching(radio: Radio, frames: list[Alignment]) -> Iterator[list[Alignment]]:
    run: list[Alignment] = []
    for frame in frames:
        end = run and _moved(radio, run[-1], run[-1].num_slots).start
        if run and abs(frame.start - int(end or 0)) > radio.recorded(radio.ofdm.fft_size / 2):
            yield run
            run = []
        run.append(frame)
    yield from [run] * bool(run)


def _moved(radio: Radio, frame: Alignment, slots: int) -> Alignment:
    period = radio.ofdm.num_samples(slots + 1) - radio.ofdm.num_samples(1)
    return frame._replace(start=frame.start + radio.recorded(period))


def _regrouped(radio: Radio, run: list[Alignment], first: int, length: int) -> list[Alignment]:
    slots = [_moved(radio, frame, n) for frame in run for n in range(frame.num_slots)]
    return [
        slots[n]._replace(num_slots=length) for n in range(first, len(slots) - length + 1, length)
    ]


def _cut(search: FrameSearch, run: list[Alignment]) -> list[Alignment]:
    radio, stated, total = search.radio, search.num_slots, sum(frame.num_slots for frame in run)
    if total < 4 or (stated and len(run) < 2 and not search.cut):
        return run
    # Unless a pause precedes the run, or it opens the recording, its true beginning was not heard.
    period = _moved(radio, run[0], 1).start - run[0].start
    before = any(
        frame.start < run[0].start < _moved(radio, frame, frame.num_slots + 1).start
        for frame in search.cut
    )
    unheard = before or radio.recorded(max(radio.ofdm.prefix)) < run[0].start < period
    if stated and not unheard:
        return run
    offset_hz = run[0].offset * radio.ofdm.grid.subcarrier_spacing_hz
    y = radio.demodulate(run[0].start, min(total, MOST_SLOTS), offset_hz).to(torch.complex128)
    # The last frame of a run that was cut wrongly reaches into the noise.
    steady = (_likeness(y).diagonal(1) > _REPEATED).nonzero()
    y = y[: int(steady[-1]) + 2] if len(steady) else y
    if found := _by_devices(y, range(stated, stated + 1) if stated else range(2, len(y) // 2 + 1)):
        return _regrouped(radio, run, *found)
    loop = _loop_length(y)
    if unheard and (loop or len(run) > 1) and stated != 1:
        notify(
            ModelWarning(
                f"the same devices send back to back{', in a loop,' * bool(loop)} from before the "
                "recording began, so nothing shows which sub-slot is a frame's first, and the "
                "messages may be rotated: leave a pause between frames, or give --start"
            )
        )
    return run if stated or not loop else _regrouped(radio, run, 0, loop)


def separated(search: FrameSearch, frames: list[Alignment]) -> list[Alignment]:
    """The frames that a search found, with each run of touching ones cut where it should be."""
    if not search.codebooks.shared:
        return frames
    return [frame for run in _touching(search.radio, frames) for frame in _cut(search, run)]
