"""The axes of channels as DeepMIMO, QuaDRiGa and Sionna lay them out, from a tool's name."""

import math
import re
from typing import NamedTuple

from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.channels.axes import is_padded, is_smooth

TOOLS = {"deepmimo": "DeepMIMO", "quadriga": "QuaDRiGa", "sionna": "Sionna"}
CELL_RANK = 4
"""Of one link's array in DeepMIMO and QuaDRiGa, before MATLAB drops its last axes of length 1."""
_LINKS, _CONTENTS = ("downlink", "uplink"), ("paths", "subcarriers")
_NAMED = {"paths": ("a", "cir", "coeff"), "subcarriers": ("cfr", "fr", "h_freq", "freq_response")}


class Tool(NamedTuple):
    """What ``channel_axes`` says. None is left to the file."""

    name: str
    link: str | None
    content: str | None


def tool_in(axes: str | None) -> Tool | None:
    """Such as ``deepmimo`` or ``sionna,uplink,paths``; None if ``axes`` are letters."""
    words = re.findall("[a-z]+", str(axes).lower())
    if not (names := [word for word in words if word in TOOLS]):
        return None
    links, contents = ([word for word in words if word in known] for known in (_LINKS, _CONTENTS))
    if len(words) > 1 + bool(links) + bool(contents):
        raise InputError(
            f"channel_axes={axes} must name one tool, and may add uplink or downlink, and paths or "
            "subcarriers"
        )
    return Tool(names[0], next(iter(links), None), next(iter(contents), None))


def _layouts(tool: str, link: str, rank: int, in_cells: bool) -> list[str]:
    """``U`` stands for a user's own antennas, and ``X`` for the paths or the subcarriers."""
    ends = "UM" if link == "downlink" else "MU"
    if tool == "sionna":
        devices = "KUDM" if link == "downlink" else "DMKU"
        return ["D" * (rank - 6) + devices + "XL"] if rank in (6, 7) else []
    both = "KD" if (tool, link) == ("quadriga", "downlink") else "DK"
    if in_cells:
        return [lead + ends + "XL" for lead in ("K", both) if len(lead) + CELL_RANK == rank]
    found = [f"K{ends}X", f"K{ends}XL", f"{both}{ends}XL"]
    found += [f"DK{ends}X"] if tool == "deepmimo" else [f"{ends}XLK"]
    # DeepMIMO in MATLAB, or a squeeze, leaves out a single subcarrier.
    return [layout for layout in (*found, f"K{ends}") if len(layout) == rank]


def _content(tool: Tool, variable: str, values: Tensor, axis: int, has_delays: bool) -> str:
    named = [key for key, names in _NAMED.items() if variable.rpartition(".")[2].lower() in names]
    if tool.content or named:
        return tool.content or named[0]
    if is_padded(values, axis):
        return "paths"
    by_default = tool.name == "quadriga" or (tool.name == "sionna" and has_delays)
    return "paths" if by_default and not is_smooth(values, axis) else "subcarriers"


def order_by_tool(
    tool: Tool, values: Tensor, variable: str, in_cells: bool, has_delays: bool
) -> tuple[str, str]:
    """The axes' letters, and that reading in words. A refusal goes on from "the channels"."""
    shape, name = list(values.shape), TOOLS[tool.name]

    def size(layout: str, letter: str) -> int:
        return math.prod(n for n, own in zip(shape, layout, strict=True) if own == letter)

    def rank(found: tuple[str, str]) -> tuple[bool, ...]:
        """A station has more antennas than a user, and there are more users than stations."""
        link, layout = found
        antennas, users = size(layout, "M"), size(layout, "K")
        usual = link == "downlink" and tool.name != "sionna"
        return antennas > size(layout, "U"), users > 1, usual

    links = [tool.link] if tool.link else _LINKS
    found = [(link, x) for link in links for x in _layouts(tool.name, link, len(shape), in_cells)]
    if not found:
        raise InputError(
            f"have shape {shape}, which is no layout of {name}. Save its array with all its axes, "
            "or name them by letters, such as channel_axes=L,K,M"
        )
    best = [each for each in found if rank(each) == max(map(rank, found))]
    best = [each for each in best if size(each[1], "K") > size(each[1], "D")] or best
    link, layout = best[0]
    if len(best) > 1 or (size(layout, "M") == 1 and not tool.link):
        choices = (",".join(x.replace("U", "F").replace("X", "F")) for _, x in found)
        raise InputError(
            f"have shape {shape}, which leaves open which end is the base station's array. Say "
            f"channel_axes={tool.name},uplink or {tool.name},downlink; or {' or '.join(choices)}"
        )
    content = "subcarriers"
    if "X" in layout:
        content = _content(tool, variable, values, layout.index("X"), has_delays)
    if (tool.name, content) == ("sionna", "subcarriers"):
        layout = layout.replace("XL", "LX")
    letters = layout.replace("U", "F").replace("X", "P" if content == "paths" else "F")
    return letters, f"{name}'s {link} {content}"
