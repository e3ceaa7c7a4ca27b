"""The built wheel, used from an empty folder."""

import os
import subprocess
import sys
import zipfile


def test_the_wheel_holds_one_package_and_works_on_its_own(root, tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, root]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"uura_torch"}
    assert "uura_torch/py.typed" in names

    site, empty = tmp_path / "site", tmp_path / "empty"
    empty.mkdir()
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        site,
        wheel,
    ]
    subprocess.run(install, check=True, capture_output=True)

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=empty, env=environment, text=True)

    where = (
        "from uura_torch.io.checkpoint import checkpoint_path; print(checkpoint_path('detector'))"
    )
    assert run(sys.executable, "-c", where).startswith(str(site.resolve()))
    uura = site / "bin" / "uura"
    assert "tracking: recovered 50 of 50" in run(uura, "demo")
    assert "model.safetensors" in run(uura, "train", "smoke")
    assert "results.csv" in run(uura, "evaluate", "smoke")
    run(uura, "simulate", "f.npz", "num_active=3", "power=ladder", "ladder_step_db=6")
    assert "recovered 3 of 3" in run(uura, "decode", "f.npz", "--decoder", "unrolled")
