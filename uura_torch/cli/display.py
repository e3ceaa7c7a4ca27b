"""Plain-text tables for the terminal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from uura_torch.model.messages import Score


def _cell(value: Any) -> str:
    if value is None:
        return "-"
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else "?" for c in text)


def echo_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """Print aligned columns. Nothing is wrapped or cut, so that values can be copied."""
    if not rows:
        return
    names = list(columns or rows[0])
    table = [names, *([_cell(row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        click.echo(
            "  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip()
        )


def score_line(score: "Score") -> str:
    """One frame's score in words and rates."""
    return (
        f"recovered {score.sent - score.missed} of {score.sent} messages, {score.false} false: "
        f"P_md = {score.p_md:.3f}, P_fa = {score.p_fa:.3f}, P_e = {score.p_e:.3f}"
    )
