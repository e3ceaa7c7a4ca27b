"""Each decoder's options, typed for editors and described for ``help()`` and ``--help``.

This module imports nothing heavy, so that the command's help comes at once.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, TypedDict, get_type_hints


class _Gain(TypedDict, total=False):
    threshold: Annotated[float | None, "ϖ₁, in σ² (from the data)"]
    trace: Annotated[bool, "keep every iterate (false)"]


class PaperOptions(_Gain, total=False):
    alpha: Annotated[float, "α, the weight of sparsity (0.01)"]
    beta: Annotated[float, "β, the weight of stitching (0.1)"]
    eta: Annotated[float, "η, the step (0.03)"]
    gain_unit: Annotated[float, "the unit of γ, in σ², that they refer to (1)"]
    start: Annotated[Literal["ml", "zero"], "iterate from ml or from zero (ml)"]
    step_rule: Annotated[
        Literal["fixed", "decay", "backtracking"], "or decay, backtracking (fixed)"
    ]
    tolerance: Annotated[float, "ϖ₂ (1e-5)"]
    max_iterations: Annotated[int, "the cap on iterations (200)"]


class UnrolledOptions(_Gain, total=False):
    pass


class LearnedOptions(TypedDict, total=False):
    sweeps: Annotated[int, "the most layers; 0 keeps the streamed rows (40)"]
    shortcuts_off: Annotated[Sequence[str] | None, "those not to take, or [all] (none)"]
    detector: Annotated[str | None, "start from the γ of ml or of unrolled (neither)"]


class SpatialOptions(TypedDict, total=False):
    tapers: Annotated[int, "angular smoothing, in beamwidths (5)"]
    sweeps: Annotated[int, "final passes (2)"]


class SeparateOptions(TypedDict, total=False):
    assignment: Annotated[Literal["matching", "nearest"], "nearest is plain K-means (matching)"]


class CoupledOptions(TypedDict, total=False):
    parity: Annotated[Sequence[int], "check bits of each sub-block (the paper's 32)"]
    detector: Annotated[str | None, "ml or energy (ml)"]
    threshold: Annotated[float | None, "list all codewords above this gain, in σ² (none)"]
    list_size: Annotated[int | None, "or else this many (0.4 x 2^parity)"]
    max_paths: Annotated[int, "beyond this the weakest paths are dropped (100000)"]


class Options(
    PaperOptions, LearnedOptions, SpatialOptions, SeparateOptions, CoupledOptions, total=False
):
    """The options of all decoders. Each takes only its own."""


BY_DECODER = {
    "paper": PaperOptions,
    "unrolled": UnrolledOptions,
    "learned": LearnedOptions,
    "spatial": SpatialOptions,
    "separate": SeparateOptions,
    "coupled": CoupledOptions,
}


def describe_options() -> list[str]:
    """Lines of text: each decoder, then its options with their defaults in brackets."""
    lines = []
    for decoder, options in BY_DECODER.items():
        hints = get_type_hints(options, include_extras=True)
        lines += [
            f"{decoder}:",
            *(f"  {name:16}{hint.__metadata__[0]}" for name, hint in hints.items()),
        ]
    return lines
