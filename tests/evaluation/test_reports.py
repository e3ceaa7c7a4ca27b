"""``uura report``, paired intervals, and the limits beside a search."""

import csv
import re
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import uura_torch as ut
from uura_torch.evaluation.reports.latex_text import escaped
from uura_torch.evaluation.reports.look import Look
from uura_torch.evaluation.reports.stored import read_sweep
from uura_torch.evaluation.reports.thresholds import threshold_figure
from uura_torch.evaluation.sweeps.run import load_plan, run_sweep

LABEL = r"50% of $x_1$ & \input{a} #2"
SCENARIO = {
    "num_active": 3,
    "codeword_length": 24,
    "num_bits": 7,
    "num_slots": 2,
    "power": "ladder",
}


def nothing(y, codebook, noise_var):
    return []


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    decoders = ["paper", {"name": nothing, "label": LABEL}]
    settings = {"scenario": SCENARIO, "sweep": {"snr_db": [0.0, 10]}, "decoders": decoders}
    with monkeypatch.context() as patch:
        patch.setattr("uura_torch.evaluation.reports.files.save_figure", lambda *_: None)
        return run_sweep(load_plan(None, (), {**settings, "max_frames": 4, "out": tmp_path}), False)


def test_a_folder_gives_back_what_its_sweep_found(sweep, tmp_path):
    stored = read_sweep(tmp_path)
    assert stored.rows == sweep.rows and stored.frames[:2] == sweep.frames[:2]
    pair = next(csv.DictReader((tmp_path / "paired.csv").read_text().splitlines()))
    assert (pair["decoder"], pair["against"]) == ("paper", LABEL)
    assert float(pair["difference"]) == pytest.approx(sweep.rows[0]["p_e"] - 1)


@pytest.mark.usefixtures("sweep")
def test_a_report_has_a_columns_width_truetype_fonts_and_text_that_stays_text(tmp_path, uura):
    before, style = (tmp_path / "frames.jsonl").read_bytes(), tmp_path / "own.mplstyle"
    style.write_text(
        "pdf.fonttype: 3\ntext.usetex: True\nsavefig.bbox: tight\nfont.family: serif\n"
    )
    status, out, _ = uura(
        "report", tmp_path, "--latex", "--style", style, "--label", "paper=Tian_1"
    )
    pdf = (tmp_path / "report" / "p_e.pdf").read_bytes()
    assert status == 0 and b"Type3" not in pdf and b"FontFile2" in pdf and b"Serif" in pdf
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert r"50\% of \$x\_1\$ \& \textbackslash{}input\{a\} \#2" in out and r"Tian\_1 & $0$" in out
    assert out.count(r"\toprule") == 2 and (tmp_path / "frames.jsonl").read_bytes() == before


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_the_folder_of_every_release_is_reported(root, tmp_path, uura, version):
    folder = shutil.copytree(root / "tests" / "data" / version / "sweep", tmp_path / "sweep")
    status, out, _ = uura("report", folder)
    assert status == 0 and "p_e_high" in out


@pytest.mark.usefixtures("sweep")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--label", "papr=x"], "'paper'"),
        (["--width", "wide"], "inches"),
        (["--style", "?"], "style"),
    ],
)
def test_bad_input_is_named(tmp_path, uura, flags, cause):
    status, _, err = uura("report", tmp_path, *flags)
    assert status == 2 and cause in err
    assert "no folder of" in uura("report", tmp_path / "tensorboard")[2]


def test_a_paired_interval_covers_and_is_narrower_than_two_single_ones():
    rng, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(200):
        hardness = rng.uniform(0, 0.8, 30)
        first, second = (rng.binomial(50, hardness + more) / 50 for more in (0.05, 0))
        low, high = ut.evaluation.paired_interval(first, second)
        covered += low < 0.05 < high
        widths.append((high - low) / np.ptp(ut.evaluation.frame_interval(first, 2)))
    assert 183 <= covered <= 198 and np.mean(widths) < 0.5


def test_a_converse_is_drawn_only_for_the_points_that_it_bounds():
    sweep = {"num_active": [1, 2], "num_antennas": [2, 32], "noise_spread_db": [0, 30]}
    settings = {"scenario": {"rho": 1}, "sweep": sweep, "search": {}, "decoders": ["tracking"]}
    config, values = (
        load_plan(None, (), settings).config,
        dict.fromkeys(("ebn0_db", "ebn0_db_low", "ebn0_db_high"), 0.0),
    )
    crossings = [{"decoder": "tracking", **point, **values} for point in config.points()]
    figure = threshold_figure(config, crossings, Look())
    labels = [x.get_text() for x in figure.legends[0].get_texts() if "converse" in x.get_text()]
    assert len(labels) == 2 and all("noise_spread_db=0" in label for label in labels)
    drawn = [line.get_ydata()[0] for line in figure.axes[0].lines[-2:]]
    assert drawn == [ut.evaluation.converse_ebn0_db(0.05, count, 96, 1) for count in (2, 32)]


@pytest.mark.parametrize(
    ("text", "typeset"),
    [("λ", r"$\lambda$"), ("≥", r"$\geq$"), ("é", r"\'{e}"), ("²", "${}^{2}$"), ("Ω", r"$\Omega$")],
)
def test_letters_and_signs_are_typeset_without_any_package(text, typeset):
    assert escaped(text) == typeset


def test_the_variants_of_a_greek_letter_stay_apart():
    assert escaped("ϖ₁") == r"$\varpi$${}_{1}$"
    assert len(set(map(escaped, letters := "πϖθϑρϱεϵφϕσς"))) == len(letters)


@pytest.mark.filterwarnings("ignore:pdfLaTeX cannot set")
@given(st.text())
def test_any_label_becomes_ascii_with_balanced_braces(text):
    plain = re.sub(r"\\.", "", typeset := escaped(text))
    assert typeset.isascii() and plain.count("{") == plain.count("}") and plain.count("$") % 2 == 0


@pytest.mark.usefixtures("undrawn")
def test_swept_values_keep_the_digits_that_tell_them_apart(tmp_path, uura):
    sweep = {"scenario": SCENARIO, "sweep": {"noise_var": [1.15e-6, 1.2e-6]}, "max_frames": 1}
    ut.evaluate(**sweep, decoders=["paper"], out=tmp_path)
    out = uura("report", tmp_path, "--latex")[1]
    assert r"$1.15\cdot10^{-6}$" in out and r"$1.2\cdot10^{-6}$" in out


@pytest.mark.parametrize(("antennas", "curves"), [(50, 3), (100, 2), (64, 0)])
def test_published_curves_are_drawn_for_their_own_array(antennas, curves):
    scenario = {"num_antennas": antennas, "rho": 1, "channel_uses": 3200, "message_bits": 100}
    settings = {"scenario": scenario, "sweep": {"num_active": [100]}, "search": {}}
    config = load_plan(None, (), {**settings, "decoders": ["learned"]}).config
    values = dict.fromkeys(("ebn0_db", "ebn0_db_low", "ebn0_db_high"), -14.0)
    figure = threshold_figure(config, [{"decoder": "learned", "num_active": 100, **values}], Look())
    assert sum("published" in x.get_text() for x in figure.legends[0].get_texts()) == curves
