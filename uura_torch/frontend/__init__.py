"""From a radio's samples to frames on a grid: tuning, searching, and saying why nothing fits."""
