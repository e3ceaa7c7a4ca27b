"""Print pip constraints that hold each dependency to the lowest version that we declare."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirement in (*project["dependencies"], *project["optional-dependencies"]["dask"]):
        found = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        # constraints.txt pins torch, to the one build that brings no CUDA with it.
        if found and found[1] != "torch":
            print(f"{found[1]}=={found[2]}")


if __name__ == "__main__":
    main()
