"""The recipes of the shipped checkpoints."""

from pathlib import Path

# Releases up to 0.3 had the measurements here, so `python -m train.survey` must still find them.
__path__.append(str(Path(__file__).resolve().parent.parent / "benchmarks"))
