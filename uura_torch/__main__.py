"""``python -m uura_torch``."""

from uura_torch.cli import main

if __name__ == "__main__":
    main()
