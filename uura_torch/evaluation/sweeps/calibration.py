"""Whether a decoder's confidence means what it says."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from uura_torch.model.messages import ERASED

EDGES = (0.0, 0.5, 0.7, 0.9, 0.99, 0.999, 1.0)
CONFIDENT = 0.99


def calibration_counts(indices: Tensor, confidence: Tensor, sent: Tensor) -> list[list[float]]:
    """For each bin of confidence: the whole messages, the wrong ones, and those expected wrong."""
    whole, truth = (indices != ERASED).all(1), set(map(tuple, sent.tolist()))
    wrong = torch.tensor([tuple(row) not in truth for row in indices[whole].tolist()]).double()
    confidence = confidence[whole].double()
    bins = torch.bucketize(confidence, confidence.new_tensor(EDGES[1:-1]))
    terms = torch.stack([torch.ones_like(wrong), wrong, 1 - confidence], 1)
    return terms.new_zeros(len(EDGES) - 1, 3).index_add(0, bins, terms).tolist()


def calibration_table(frames: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The bins that hold any message, over all frames."""
    counted = [frame["calibration"] for frame in frames if frame.get("calibration")]
    totals = np.sum(counted, 0) if counted else []
    return [
        {
            "above": low,
            "up_to": high,
            "messages": int(count),
            "wrong": int(wrong),
            "expected_wrong": float(expected),
        }
        for low, high, (count, wrong, expected) in zip(EDGES, EDGES[1:], totals, strict=False)
        if count
    ]


def calibration_columns(frames: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The messages rated above 0.99, the wrong ones among them, and the calibration error."""
    if not (table := calibration_table(frames)):
        return {}
    sure = [row for row in table if row["above"] >= CONFIDENT]
    gap = sum(abs(row["wrong"] - row["expected_wrong"]) for row in table)
    return {
        "confident": sum(row["messages"] for row in sure),
        "confident_wrong": sum(row["wrong"] for row in sure),
        "calibration_error": gap / sum(row["messages"] for row in table),
    }
