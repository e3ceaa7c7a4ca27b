import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import uura_torch as ut

TIMES = ("seconds", "first_bits_seconds")


def counts(rows):
    return [{key: value for key, value in row.items() if key not in TIMES} for row in rows]


def table(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def by_decoder(rows):
    return {row["decoder"]: row for row in rows}


def test_the_command_writes_a_whole_report(uura, tmp_path):
    status, out, _ = uura("evaluate", "smoke", "max_frames=4", f"out={tmp_path}")
    rows = table(tmp_path)
    assert status == 0 and "predicted" in out and len(rows) == 15
    assert list(by_decoder(rows)) == ["paper", "separate", "genie", "genie_nearest", "predicted"]
    assert float(rows[0]["p_e_low"]) < float(rows[0]["p_e"]) < float(rows[0]["p_e_high"])
    assert (rows[0]["first_bits_slot"], rows[1]["first_bits_slot"]) == ("1.0", "4.0")
    assert (tmp_path / "p_e.png").read_bytes()[1:4] == b"PNG" and (
        tmp_path / "p_e.pdf"
    ).read_bytes()[1:4] == b"PDF"
    assert (
        json.loads((tmp_path / "run.json").read_text())["versions"]["uura_torch"] == ut.__version__
    )
    curve = EventAccumulator(str(tmp_path / "tensorboard" / "00_paper")).Reload().Scalars("p_e")
    assert [point.step for point in curve] == [-2, 4, 10]
    assert counts(ut.evaluate(tmp_path / "config.yaml", out=None)) == counts(
        ut.evaluate(tmp_path / "config.yaml")
    )


def test_a_callable_sees_the_same_frames_and_nothing_of_the_truth():
    def mine(y, codebook, noise_var, **known):
        assert set(known) == {"slot_power"}
        result = ut.decode(y, codebook, noise_var, **known)
        y.zero_()
        return result.indices.numpy()

    rows = by_decoder(
        ut.evaluate(
            "smoke", decoders=[mine, lambda y, c, n: []], sweep={"snr_db": np.array([-2.0])}
        )
    )
    assert rows["mine"]["errors"] == rows["paper"]["errors"] > 0
    assert (rows["<lambda>"]["p_md"], rows["<lambda>"]["p_fa"], rows["<lambda>"]["gamma_mse"]) == (
        1,
        0,
        None,
    )


def test_a_cell_stops_at_its_target_of_errors():
    rows = by_decoder(
        ut.evaluate(
            "smoke", decoders=[lambda y, c, n: []], sweep={}, target_errors=21, min_frames=2
        )
    )
    assert (rows["<lambda>"]["frames"], rows["genie"]["frames"]) == (6, 20)


@pytest.mark.usefixtures("undrawn")
def test_no_errors_give_an_upper_limit_and_a_skipped_point_gives_nothing(tmp_path):
    ut.evaluate("smoke", ["scenario.num_active=1"], decoders=["coupled"], sweep={}, out=tmp_path)
    rows = by_decoder(table(tmp_path))
    assert rows["genie"]["status"] == "upper limit" and float(rows["genie"]["p_e_high"]) > 0.1
    assert rows["coupled"]["status"].startswith("skipped: ") and rows["coupled"]["p_e"] == ""


def test_labels_stay_text_in_every_file(uura, tmp_path):
    label = r"=1+2 $\bad{ [/red] ../${x}"
    ut.evaluate(
        "smoke",
        decoders=[{"name": "paper", "label": label}],
        sweep={},
        max_frames=1,
        out=tmp_path / "run",
    )
    assert table(tmp_path / "run")[0]["decoder"] == f"'{label}"
    assert label in uura("evaluate", tmp_path / "run" / "config.yaml")[1]
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.usefixtures("undrawn")
def test_a_folder_of_another_config_or_of_the_users_files_is_refused(tmp_path):
    ut.evaluate("smoke", max_frames=1, out=tmp_path / "run")
    before = (tmp_path / "run" / "results.csv").read_bytes()
    with pytest.raises(ut.InputError, match=r"another config.*num_antennas"):
        ut.evaluate("smoke", ["scenario.num_antennas=8"], out=tmp_path / "run")
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(ut.InputError, match="would be replaced"):
        ut.evaluate("smoke", out=tmp_path)
    assert (tmp_path / "run" / "results.csv").read_bytes() == before


@pytest.fixture(scope="module")
def unbroken():
    return counts(ut.evaluate("smoke", target_errors=15))


@pytest.mark.parametrize(("how", "workers"), [(signal.SIGINT, 1), (signal.SIGKILL, 2)])
@pytest.mark.usefixtures("undrawn")
def test_an_interrupted_sweep_resumes_with_the_same_counts(tmp_path, unbroken, how, workers):
    journal = tmp_path / "frames.jsonl"
    command = [
        sys.executable,
        "-m",
        "uura_torch",
        "evaluate",
        "smoke",
        "target_errors=15",
        f"workers={workers}",
        f"out={tmp_path}",
    ]
    # A shell's background jobs inherit an ignored SIGINT.
    listening = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **listening) as process:
        while process.poll() is None and not (
            journal.exists() and journal.read_text().count("\n") > 10
        ):
            time.sleep(0.01)
        process.send_signal(how)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert how == signal.SIGKILL or "Traceback" not in errors
    kept = journal.read_text().rpartition("\n")[0]
    journal.write_text(kept + '\n{"point": 0, "dec')
    assert counts(ut.evaluate("smoke", target_errors=15, out=tmp_path)) == unbroken
    assert journal.read_text().startswith(kept)
    assert journal.read_text().count("\n") == sum(row["frames"] for row in unbroken)


def test_local_workers_give_the_same_counts_and_take_lambdas(unbroken):
    decoders = ["paper", "separate", lambda y, c, n: []]
    rows = ut.evaluate("smoke", target_errors=15, workers=2, decoders=decoders)
    assert counts(row for row in rows if row["decoder"] != "<lambda>") == unbroken


def test_a_dask_cluster_gives_the_same_counts_though_a_worker_is_killed(tmp_path, unbroken):
    from distributed import LocalCluster

    def assassin(y, codebook, noise_var):
        import os

        try:
            (tmp_path / "done").touch(exist_ok=False)
        except FileExistsError:
            return []
        return os.kill(os.getpid(), 9)

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        decoders = ["paper", "separate", assassin]
        rows = ut.evaluate(
            "smoke", target_errors=15, scheduler=cluster.scheduler_address, decoders=decoders
        )
    assert (tmp_path / "done").exists()
    assert counts(row for row in rows if row["decoder"] != "assassin") == unbroken


@pytest.mark.usefixtures("undrawn")
def test_without_the_stream_a_sweep_pushes_nothing_and_counts_the_same_errors(
    tmp_path, monkeypatch
):
    sizes = {"num_active": 10, "num_antennas": 8, "codeword_length": 24, "num_bits": 7}
    sweep = {
        "scenario": {**sizes, "num_slots": 3, "rho": 0.6},
        "max_frames": 2,
        "with_genie": False,
    }
    streamed = ut.evaluate(**sweep, decoders=["learned"])
    monkeypatch.setattr(ut.Stream, "push", None)
    whole = ut.evaluate(**sweep, decoders=["learned"], with_stream=False, out=tmp_path)
    for with_it, without in zip(streamed[:2], whole[:2], strict=True):
        assert with_it["errors"] == without["errors"] > 0
        assert with_it["p_e_provisional"] is not None and without["p_e_provisional"] is None
