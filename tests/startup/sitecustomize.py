"""Loaded by each Python process that a test starts, most of whose time goes into importing torch.

That makes many objects and no garbage, so collecting them only costs time.
"""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
