from dataclasses import asdict

import pytest

import uura_torch as ut
from uura_torch.evaluation.sweeps.run import plan_sweep
from uura_torch.io.config import load_settings, to_yaml
from uura_torch.support.shipped import shipped_files
from uura_torch.training import load_train_config

TEXT = "# σ² in watts\nlearning_rate: 1e-5\nsteps: 1e3\nscenario:\n  snr_db: -3\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_loads_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config = load_train_config(tmp_path / "c.yaml")
    assert (config.learning_rate, config.steps, config.scenario.snr_db) == (1e-5, 1000, -3)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model.dept=3", "did you mean 'model.depth'"),
        ("lerning_rate=1", "did you mean 'learning_rate'"),
        ("mixture=[{snr: 3}]", "did you mean 'snr_db'"),
        ("mixture=[{snr_db: [5, 1]}]", r"\[low, high\]"),
        ("steps=many", "steps.*Integer"),
        ("model=3", "model must hold"),
        ("model.frozen=[betta]", "did you mean 'beta'"),
        ("model.eta=0", "eta must be positive"),
        ("steps=[1", "not valid YAML"),
        ("steps", "key=value"),
        ("steps=???", "give it a value"),
        ("version=99", "newer"),
    ],
)
def test_a_wrong_setting_is_named(override, cause):
    with pytest.raises(ut.InputError, match=cause):
        load_train_config("smoke", [override])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"- 1", "key: value"),
        (b"3", "key: value"),
        (b"steps: 1\nsteps: 2", "duplicate"),
        (b"steps: 1\n# caf\xe9", "line 2"),
        (b"steps: !!python/object/apply:os.getpid []", "not valid YAML"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, content, cause):
    (tmp_path / "c.yaml").write_bytes(content)
    with pytest.raises(ut.InputError, match=cause):
        load_train_config(tmp_path / "c.yaml")


@pytest.mark.parametrize("folder", ["007", "a: b, [c]", "${steps}", "null", "1e3"])
def test_a_folder_name_stays_text_through_saving_and_loading(tmp_path, folder):
    config = load_train_config("smoke", [f"out={folder}"])
    (tmp_path / "c.yaml").write_text(to_yaml(asdict(config)))
    assert config.out == folder and load_train_config(tmp_path / "c.yaml") == config


@pytest.mark.parametrize("name", shipped_files("configs/evaluate", ".yaml"))
def test_shipped_sweeps_are_valid(name):
    config, lines, *_ = plan_sweep(load_settings("evaluate", name))
    assert all(line.scenario(config.scenario, point) for line in lines for point in config.points())
