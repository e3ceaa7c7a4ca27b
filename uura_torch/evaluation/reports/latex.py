"""A sweep's figures as booktabs tables, in which users' text stays text."""

import math
from collections.abc import Sequence
from typing import Any

from uura_torch.evaluation.reports.look import Look
from uura_torch.evaluation.sweeps.summary import Row

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row these would be taken for its arguments.
    "[": "{[}",
    "*": "{*}",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(
            "αβγηρσ", ["alpha", "beta", "gamma", "eta", "rho", "sigma"], strict=True
        )
    },
}


def escaped(text: str) -> str:
    """``text`` as LaTeX that prints it."""
    pieces = (_ESCAPES.get(c, c if c.isprintable() else " ") for c in text)
    return "".join(pieces).replace("--", "-{}-")


def _number(value: float, digits: int) -> str:
    if value and abs(value) < 1e-3:
        power = math.floor(math.log10(abs(value)))
        return f"${value / 10**power:.1f}\\cdot10^{{{power}}}$"
    return f"${value:.{digits}g}$"


def _cell(value: Any, look: Look) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "--" if value is None else escaped(look.name(str(value)))
    return f"${value}$" if isinstance(value, int) else _number(value, 6)


def _measured(row: Row, name: str) -> list[str]:
    low, value, high = (
        "--" if (x := row.get(f"{name}{end}")) is None else _number(x, 4 if abs(x) > 2 else 3)
        for end in ("_low", "", "_high")
    )
    return [value, "--" if low == high == "--" else f"{low} to {high}"]


def table(rows: Sequence[Row], keys: Sequence[str], name: str, heading: str, look: Look) -> str:
    """The columns ``keys``, then ``name`` under the LaTeX ``heading``, and its interval."""
    head = [*(escaped(look.axis(key)) for key in keys), heading, r"95\% interval"]
    body = [[*(_cell(row[key], look) for key in keys), *_measured(row, name)] for row in rows]
    sides = "".join("l" if isinstance(rows[0][key], str) else "r" for key in keys)
    head_line, *lines = (" & ".join(cells) + r" \\" for cells in (head, *body))
    parts = [rf"\begin{{tabular}}{{{sides}rl}}", r"\toprule", head_line, r"\midrule", *lines]
    return "\n".join([*parts, r"\bottomrule", r"\end{tabular}"])
