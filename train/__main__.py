"""``python -m train CONFIG key=value…`` is ``uura train``."""

import sys

from uura_torch.cli import run

if __name__ == "__main__":
    sys.exit(run(["train", *sys.argv[1:]]))
