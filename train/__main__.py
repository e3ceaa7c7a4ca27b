"""``python -m train CONFIG key=value…`` is ``uura train``."""

import sys

from uura_torch.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    main()
