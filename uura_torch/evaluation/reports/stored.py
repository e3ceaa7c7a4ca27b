"""A sweep as its folder holds it. Reading needs none of the code or the files that it ran with."""

import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.config import Contender, EvaluateConfig
from uura_torch.evaluation.sweeps.metrics import Figures
from uura_torch.evaluation.sweeps.objects import PREFIX
from uura_torch.evaluation.sweeps.plan import Plan
from uura_torch.evaluation.sweeps.summary import COLUMNS, Outcome, Row
from uura_torch.io.config import build, load_settings
from uura_torch.io.run_folder import kind_of
from uura_torch.io.tables import read_csv
from uura_torch.support.paths import as_path


def _config(folder: Path) -> EvaluateConfig:
    settings = load_settings("evaluate", folder / "config.yaml")
    # Only its sizes matter, and a file of the user's may be gone.
    return build(
        EvaluateConfig, {**settings, "scenario": {**settings["scenario"], "codebook": "gaussian"}}
    )


def _frames(path: Path) -> dict[tuple[Any, str], dict[int, Figures]]:
    """Each cell's frames by number, from the code that wrote to it last."""
    versions: dict[Any, dict[int, Figures]] = defaultdict(dict)
    latest = {}
    # A kill can leave half a line at the end.
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1] if path.exists() else (), 1):
        try:
            entry = json.loads(line)
            if isinstance(entry.get("result"), dict):
                cell = entry["point"], entry["decoder"]
                latest[cell] = versions[cell, str(entry.get("by"))]
                latest[cell].setdefault(entry["frame"], entry["result"])
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{path}, line {number}, is damaged; delete that line") from error
    return latest


def _placed(rows: list[Row], config: EvaluateConfig, path: Path) -> list[tuple[int, Row]]:
    """Each row with the number of its point, and with that point's values as they were given."""

    def text(values: dict[str, Any]) -> tuple[Any, ...]:
        own: list[Any] = [values.get(key) for key in config.sweep]
        return tuple(float(x) if type(x) in (int, float) else str(x) for x in own)

    points = {text(point): (number, point) for number, point in enumerate(config.points())}
    if any("decoder" not in row or text(row) not in points for row in rows):
        raise InputError(f"{path} does not hold the points of the config.yaml beside it")
    return [(points[text(row)][0], {**row, **points[text(row)][1]}) for row in rows]


def read_sweep(name: Any) -> Outcome:
    """What the sweep in a folder found."""
    folder = as_path(name)
    if (kind := kind_of(folder)) != "evaluate" or not (folder / "results.csv").is_file():
        holds = "holds no results yet" if kind == "evaluate" else "is no folder of `uura evaluate`"
        raise InputError(f"{folder} {holds}")
    config, counted = _config(folder), _frames(folder / "frames.jsonl")
    swept = [*([config.search.field] if config.search else []), *config.sweep]
    rows, cells, crossings = [], [], []
    for number, row in _placed(read_csv(folder / "results.csv"), config, folder / "results.csv"):
        rows.append(row := {**dict.fromkeys(COLUMNS), **row, "decoder": str(row["decoder"])})
        point = f"{number}:{row[swept[0]]}" if config.search else number
        own = counted.get((point, row["decoder"]), {})
        frames = [own[n] for n in range(row["frames"] or 0) if n in own]
        cells.append((row["decoder"], {key: row[key] for key in swept}, frames))
    if (path := folder / "thresholds.csv").exists():
        crossings = [row for _, row in _placed(read_csv(path), config, path)]
    lines = [
        Contender(
            x.label or x.name,
            print if x.name.startswith(PREFIX) else x.name,
            False,
            {},
            {},
            detects,
        )
        for detects, entries in ((False, config.decoders), (True, config.detectors))
        for x in entries
    ]
    lines += [Contender("paper", "paper", False, {}, {}) for x in rows if x["decoder"] == "paper"][
        :1
    ]
    return Outcome(
        Plan(replace(config, out=str(folder)), lines, None), swept, rows, cells, crossings
    )
