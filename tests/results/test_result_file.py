import csv
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import LowPass, SineProbe

SAMPLE = Path(__file__).parent / "data" / "result-format-1.npz"
PARTS = ("__getitem__", "low", "high", "means")


def filtered(name="y", points=21, **description):
    model = pz.Diagram("filter")
    probe = model.add(SineProbe([5, 7], amplitude=[1, 2]), "probe")
    probe.dither >> model.add(LowPass(0.1), name)
    model.signals(u=probe.dither)
    model.describe(name, **description)
    return pz.simulate(model, T=1, points=points, seed=3)


@pytest.fixture(scope="module")
def run():
    return filtered(label="Voltage", unit="µV", channels=["a", "b"], limits=[-1, 1])


def assert_same(a, b):
    assert list(a) == list(b)
    assert (a.steps, a.info, a.metadata) == (b.steps, b.info, b.metadata)
    assert a.t.tobytes() == b.t.tobytes()
    for name in a:
        assert a[name].shape == b[name].shape
        assert a.mean(name, last=a.t[-1] / 2).tobytes() == b.mean(name, last=a.t[-1] / 2).tobytes()
        for part in PARTS:
            assert getattr(a, part)(name).tobytes() == getattr(b, part)(name).tobytes()


def rewritten(run, path, change):
    run.save(path)
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(members["ppdzd_result"].tobytes())
    change(header, members)
    members["ppdzd_result"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **members)
    return path


def test_a_saved_result_loads_bit_for_bit_with_its_settings(run, tmp_path):
    run.save(tmp_path / "no suffix")
    loaded = pz.Result.load(tmp_path / "no suffix")
    assert_same(run, loaded)
    assert (loaded.metadata["seed"], loaded.metadata["version"]) == (3, pz.__version__)
    assert loaded.metadata["blocks"]["probe"]["parameters"]["frequencies"] == [5, 7]
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "no suffix").read_bytes()


@pytest.mark.parametrize("name", ["t", "../a/b", "λ <&> '\"", "values", "file"])
def test_any_name_survives(name, tmp_path):
    run = filtered(name)
    run.save(tmp_path / "run.npz")
    assert_same(run, pz.Result.load(tmp_path / "run.npz"))


def test_a_failed_run_is_saved_too(tmp_path):
    model = pz.Diagram("failing")
    model.TIME() >> model.add(model.FUNCTION(lambda t: 1.0 if t < 0.5 else 1 / 0), "y")
    with pytest.raises(pz.SimulationError) as caught:
        pz.simulate(model, T=1, dt=0.01)
    caught.value.partial.save(tmp_path / "run.npz")
    assert_same(caught.value.partial, pz.Result.load(tmp_path / "run.npz"))


def test_a_result_pickles(run):
    assert_same(run, pickle.loads(pickle.dumps(run)))


def test_the_sample_of_format_1_loads():
    old = pz.Result.load(SAMPLE)
    assert (list(old), old.steps, old.t.size, old.t[-1]) == (["y", "u"], 140, 21, 1.0)
    assert old["u"] == pytest.approx(np.sin(2 * np.pi * np.outer(old.t, [5, 7])) * [1, 2])
    assert old.mean("u") == pytest.approx([0, 0], abs=1e-12)
    assert old.high("u").max() == pytest.approx(2)
    assert old.info["y"] == pz.SignalInfo(
        label="Voltage", unit="µV", channels=("a", "b"), limits=(-1, 1)
    )


def test_a_truncated_file_says_so_wherever_it_was_cut(tmp_path):
    whole = SAMPLE.read_bytes()
    for length in [0, 1, 3, 4, 35, *range(50, len(whole), 211), len(whole) - 1]:
        (tmp_path / "cut.npz").write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut\.npz is truncated"):
            pz.Result.load(tmp_path / "cut.npz")


def test_a_flipped_byte_never_gives_other_numbers(tmp_path):
    whole, original, refused = SAMPLE.read_bytes(), pz.Result.load(SAMPLE), 0
    for place in range(0, len(whole), 37):
        changed = bytearray(whole)
        changed[place] ^= 0x21
        (tmp_path / "bad.npz").write_bytes(changed)
        try:
            assert_same(original, pz.Result.load(tmp_path / "bad.npz"))
        except ValueError as error:
            assert "bad.npz is" in str(error)
            refused += 1
    assert refused > len(whole) / 37 / 2


def test_a_foreign_file_says_so(tmp_path):
    np.savez(tmp_path / "a.npz", t=np.arange(3))
    np.save(tmp_path / "b.npy", np.arange(3))
    (tmp_path / "c.csv").write_text("t,x\n0,1\n")
    (tmp_path / "d.pkl").write_bytes(pickle.dumps({}))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="is not a ppdzd-blocks result"):
            pz.Result.load(path)


def test_a_newer_file_says_so(run, tmp_path):
    path = rewritten(run, tmp_path / "run.npz", lambda header, _: header.update(format=2))
    with pytest.raises(ValueError, match=r"newer.*format 2.*Upgrade"):
        pz.Result.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda header, members: members.pop("low"),
        lambda header, members: members.update(t=members["t"].astype(object)),
        lambda header, members: members.update(high=members["high"][1:]),
        lambda header, members: header.update(rows=10**12),
        lambda header, members: header.update(signals=[3]),
        lambda header, members: header.update(format="1"),
    ],
)
def test_a_damaged_file_says_so_and_no_pickle_is_read(run, tmp_path, change):
    with pytest.raises(ValueError, match="is damaged"):
        pz.Result.load(rewritten(run, tmp_path / "run.npz", change))


def test_a_failed_save_keeps_the_old_file(run, tmp_path, monkeypatch):
    (tmp_path / "run.npz").write_text("old")

    def full(*_, **__):
        raise OSError("no space left")

    monkeypatch.setattr(zipfile.ZipFile, "open", full)
    with pytest.raises(OSError, match="no space"):
        run.save(tmp_path / "run.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_csv_reads_back_exactly(run, tmp_path):
    run.to_csv(tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_text().startswith("t,y[a],y[b],u[0],u[1]\n")
    table = np.loadtxt(tmp_path / "all.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table, np.column_stack([run.t, run["y"], run["u"]]))
    run.to_csv(tmp_path / "one.csv", "y[b]", statistics=True)
    table = np.loadtxt(tmp_path / "one.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table[:, 1:].T, [getattr(run, part)("y")[:, 1] for part in PARTS])


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(1,2)", " =A1", "a;=A1", 'λ,"\t=A1'])
def test_no_heading_is_a_formula(name, tmp_path):
    filtered(name).to_csv(tmp_path / "run.csv")
    text = (tmp_path / "run.csv").read_text(encoding="utf-8-sig")
    for separator in ",;\t":
        cells = next(csv.reader(io.StringIO(text), delimiter=separator))
        assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    headings = next(csv.reader(io.StringIO(text)))
    assert (len(headings), headings[1].replace("'", "")) == (5, f"{name}[0]")


def test_the_pandas_frame_is_the_same_table(run):
    pytest.importorskip("pandas")
    frame = run.to_pandas()
    assert list(frame.columns) == ["y[a]", "y[b]", "u[0]", "u[1]"]
    assert np.array_equal(frame.index, run.t)
    assert np.array_equal(frame.to_numpy(), np.hstack([run["y"], run["u"]]))
    assert frame.attrs["units"] == {"y": "µV"}


@pytest.mark.parametrize(
    ("name", "variable"), [("lambda", "lambda"), ("a.x", "a_x"), ("end", "xend"), ("t", "t_2")]
)
def test_matlab_gets_every_signal_under_a_name_it_accepts(name, variable, tmp_path):
    run = filtered(name, unit="µV", channels=["a", "bb"])
    run.to_mat(tmp_path / "run.mat")
    data = loadmat(tmp_path / "run.mat", simplify_cells=True)
    assert np.array_equal(data["t"], run.t)
    assert np.array_equal(data[variable], run[name])
    about = data["signals"][variable]
    assert (about["name"], about["unit"], list(about["channels"])) == (name, "µV", ["a", "bb"])
    assert np.array_equal(about["high"], run.high(name))
    assert json.loads(data["metadata"]) == run.metadata


def test_text_beyond_ascii_goes_to_matlab_as_utf_16(tmp_path):
    run = filtered("y", unit="°C", label="Ω 温度", channels=["süd", "b"], upper=[1, np.inf])
    run.to_mat(tmp_path / "run.mat")
    about = loadmat(tmp_path / "run.mat", simplify_cells=True)["signals"]["y"]
    assert (about["unit"], about["label"], about["channels"][0]) == ("°C", "Ω 温度", "süd")
    assert about["upper"].tolist() == [1, np.inf]
    data = (tmp_path / "run.mat").read_bytes()
    assert "°C".encode("utf-16-le") in data
    assert "°C".encode() not in data


def test_each_channel_keeps_its_unit_and_limits_in_a_file(tmp_path):
    run = filtered("y", unit=["V", "A"], lower=0, upper=[1, np.inf])
    run.save(tmp_path / "run.npz")
    expected = pz.SignalInfo(units=("V", "A"), lower=(0,), upper=(1, np.inf))
    assert pz.Result.load(tmp_path / "run.npz").info["y"] == expected
