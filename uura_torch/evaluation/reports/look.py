"""How a sweep's figures look: their size, their fonts, their lines and their labels."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from uura_torch.errors import InputError

_NAMES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "num_active": "active users K",
    "num_antennas": "antennas M",
    "codeword_length": "codeword length n0",
    "rho": "correlation ρ",
    "speed_kmh": "speed (km/h)",
    "arrival_rate": "arrivals a sub-slot",
    "transmit_power_dbm": "transmit power (dBm)",
    "p_e": "P_e = P_md + P_fa",
    "detection_error": "detection error, first sub-slot",
}
_SCREEN, _WIDE = (7.5, 4.2), 5.0
_PRINT: dict[Any, Any] = {"font.size": 8, "lines.linewidth": 1, "lines.markersize": 4}
# Whatever a style says, a label is never TeX, and a file has just the width that was asked for.
_ALWAYS: dict[Any, Any] = {"text.usetex": False, "savefig.bbox": "standard"}


def line_styles() -> Iterator[dict[str, Any]]:
    """For each line in turn, a look that tells it from the others without its colour."""
    dashes = cycle(("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))))
    for marker, fill, dash in zip(cycle("osD^P*hX<"), cycle(("full", "none")), dashes):
        yield {"marker": marker, "fillstyle": fill, "linestyle": dash}


@dataclass(frozen=True)
class Look:
    """Without a ``width`` in inches, figures are for a screen."""

    width: float | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    """What to call a decoder, a field or a column."""
    styles: tuple[str, ...] = ()
    """Matplotlib's, by name or file."""

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Build and save figures inside this."""
        with matplotlib.rc_context(_PRINT if self.width else {}):
            for style in self.styles:
                try:
                    matplotlib.style.use(style)
                except (OSError, ValueError) as error:
                    raise InputError(
                        f"{style!r} is neither a Matplotlib style nor a readable .mplstyle file"
                    ) from error
            matplotlib.rcParams.update(_ALWAYS)
            yield

    def name(self, text: str) -> str:
        """The label of a decoder or a field."""
        return self.labels.get(text, text)

    def axis(self, key: str) -> str:
        """The label of an axis that shows a field or a column."""
        return self.labels.get(key, _NAMES.get(key, key))

    def figure(self) -> Figure:
        """An empty one."""
        size = (self.width, min(0.72 * self.width, _SCREEN[1])) if self.width else _SCREEN
        return Figure(figsize=size, layout="constrained")

    def finish(self, axes: Axes, xlabel: str, ylabel: str) -> None:
        """Label the axes. In print our own symbols are typeset, and a user's text stays text."""
        for put, text in ((axes.set_xlabel, xlabel), (axes.set_ylabel, ylabel)):
            ours = "$" not in text and not any(label in text for label in self.labels.values())
            typeset = ours and self.width is not None
            put(
                re.sub(r"\bP_(e|md|fa)\b", r"$P_{\\rm \1}$", text) if typeset else text,
                parse_math=typeset,
            )
        axes.grid(alpha=0.3)

    def legend(self, figure: Figure, entries: Mapping[str, Any]) -> None:
        """Labels are the user's text: neither ``$`` nor a leading ``_`` may mean anything here."""
        labels, place = [f" {name}" for name in entries], {"loc": "outside right upper"}
        options: dict[str, Any] = {**place, "handlelength": 3} | (
            {} if self.width else {"fontsize": 8}
        )
        if self.width and self.width < _WIDE and entries:
            size = matplotlib.rcParams["font.size"] * 0.9
            columns = max(int(72 * self.width / (size * (0.55 * max(map(len, labels)) + 5))), 1)
            rows = -(-len(labels) // columns)
            figure.set_figheight(figure.get_figheight() + rows * 1.45 * size / 72)
            options |= {"loc": "outside lower center", "ncols": columns, "fontsize": size}
            options |= {"frameon": False, "columnspacing": 1}
        for text in figure.legend(list(entries.values()), labels, **options).get_texts():
            text.set_parse_math(False)
