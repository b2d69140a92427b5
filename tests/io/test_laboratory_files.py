"""Files as instruments and people write them: nothing is misread or left out in silence."""

import bz2
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import torchdyn_uq as uq
from tests.helpers import wave
from torchdyn_uq.data.calendars import read_clock

K = np.arange(40)
COOLING = 20 + 60 * np.exp(-K / 15)
X = wave(40).round(4)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return uq.read(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    ("rate", "pattern", "start"),
    [(240, "%.3f", 0), (240, "%.3f", 1.7e9), (30, "%.2f", 5), (400, "%.3f", 0), (700, "%.3f", 0), (24, "%.4g", 0)],
)
def test_stamps_that_fit_a_grid_to_their_printed_precision_are_even(rate, pattern, start):
    stamps = [float(pattern % t) for t in start + np.arange(600) / rate]
    clock, positions, _ = read_clock(pd.Index(stamps))
    assert clock.even
    assert clock.dt == pytest.approx(1 / rate, rel=1e-9)
    assert positions.tolist() == list(range(600))


def test_rounded_dates_milliseconds_and_skipped_frames():
    frames = np.delete(np.arange(500), [100, 300, 301])
    milliseconds = np.rint(frames * 1000 / 240).astype(int)
    for index in (pd.Index(milliseconds), pd.Timestamp("2024-03-01") + pd.to_timedelta(milliseconds, "ms")):
        clock, positions, _ = read_clock(index)
        assert clock.even
        assert positions.tolist() == frames.tolist()


def test_skipped_and_uneven_stamps_do_not_pass_for_rounded_ones(rng):
    for kept in (np.delete(np.arange(100), 50), np.flatnonzero(np.arange(200) % 7 != 6)):
        assert read_clock(pd.Index(kept)).positions.tolist() == kept.tolist()
    assert read_clock(pd.Index(np.delete(np.arange(100), 50) / 10)).positions[-1] == 99
    assert not read_clock(pd.Index(rng.uniform(0.002, 0.006, 200).cumsum().round(3))).clock.even


@pytest.mark.parametrize("size", [1, 2, 3, 25])
def test_rounded_stamps_go_on_in_updates(size):
    y = pd.Series(wave(350), pd.Index((np.arange(350) / 240).round(3), name="time"))
    model = uq.HODMD(4, calibrate=False).fit(y.iloc[:300])
    plain = uq.HODMD(4, calibrate=False).fit(y.iloc[:300].to_numpy())
    for start in range(300, 350, size):
        model.update(y.iloc[start : start + size])
        plain.update(y.iloc[start : start + size].to_numpy())
    np.testing.assert_allclose(model.forecast(3).mean, plain.forecast(3).mean)
    np.testing.assert_allclose(model.forecast(3).time, np.arange(350, 353) / 240, atol=5e-4)


@pytest.mark.parametrize("name", ["time", "Time (s)", "t", "elapsed_s", "timestamp"])
@pytest.mark.parametrize("counter", ["frame", "step", "timestep"])
def test_a_counter_gives_way_to_the_time(read, counter, name):
    with pytest.warns(uq.UQWarning, match="only count the time"):
        data = read(pd.DataFrame({counter: K, name: K / 10, "x": X}))
    assert (data.dt, list(data.y)) == (0.1, ["x"])


@pytest.mark.parametrize(
    "columns",
    [
        {"frame": K, "time": K / 10},
        {"T": COOLING, "Time (s)": K / 10},
        {"timestep": K, "time_s": K / 10},
        {"date": pd.date_range("2024", periods=40, freq="144min"), "year": 2024, "month": 1},
    ],
)
def test_a_file_and_a_table_have_the_same_time(read, columns):
    table = pd.DataFrame({**columns, "x": X})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*only count the time")
        file = read(table)
    for data in (table, file):
        assert uq.AR1(calibrate=False).fit(data).fit_record.clock.dt == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("name", "values"), [("T", COOLING), ("T (K)", 300.0 + K), ("t [°C]", COOLING), ("year", 0 * K)]
)
def test_a_measurement_with_a_name_like_times_is_data(read, name, values):
    data = read(pd.DataFrame({name: values, "x": X}))
    np.testing.assert_allclose(data.y[name], values)


def test_a_guess_at_the_time_is_told(read, tmp_path):
    with pytest.warns(uq.UQWarning, match="'T' rises throughout, and is taken as data"):
        assert list(read(pd.DataFrame({"T": 100 - COOLING, "x": X})).y) == ["T", "x"]
    with pytest.warns(uq.UQWarning, match="'T' rises as time does, and is taken as time"):
        assert read(pd.DataFrame({"x": X, "T": K / 4})).dt == 0.25
    np.savez(tmp_path / "a.npz", T=COOLING, y=np.c_[X, X])
    assert uq.read(tmp_path / "a.npz", variable="y").time is None


@given(
    st.lists(
        st.sampled_from(
            ["#1", "# 2", "%A", "//x", "1.1", "1.10", "007", "7", "1e3", "NA", "Total", "A # 3", str(2**64)]
        ),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    st.integers(0, 2),
    st.sampled_from(",;\t"),
)
def test_every_id_is_a_series_of_its_own(read, ids, position, delimiter):
    table = pd.concat(pd.DataFrame({"t": range(3), "v": X[:3] + k}) for k in range(len(ids)))
    table.insert(position, "id", np.repeat(ids, 3))
    data = read(table.to_csv(index=False, sep=delimiter), id_column="id")
    assert list(map(str, data.ids)) == ids
    np.testing.assert_allclose(pd.concat(data.y)["v"], table["v"])


def test_ids_are_numbers_where_that_loses_nothing(read):
    for ids in ([3, 12], [0.5, 2.25], [2**60 + 1, 2**60]):
        assert read(pd.DataFrame({"id": np.repeat(ids, 2), "t": [0, 1] * 2, "v": X[:4]}), id_column="id").ids == ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,a\n0,1\n# 1,2\n2,4\n3,5\n", r"1 line\(s\) of data, from line 3, are commented out"),
        ("t a\n0 1\n% 1 2\n2 4\n3 5\n", "commented out"),
        ("1.5\n2.5,1,3\n3.5,7,1\n1.5,2,2\n", "from line 1, have too few cells"),
        ("oops,1.5\n2,1.25\n7,1.75\n3,1.5\n", "If it is data, correct its text"),
        ("450,550\n" + "".join(f"{x},{-x}\n" for x in X), "give them with --columns"),
    ],
)
def test_a_row_that_may_be_misread_is_named(read, content, message):
    with pytest.warns(uq.UQWarning, match=message):
        read(content)


def test_names_may_be_numbers_or_hold_a_hash(read):
    assert read("450,550\n1.5,2\n3,4\n", columns=["450", "550"]).y.to_numpy().tolist() == [[1.5, 2], [3, 4]]
    frame = read("Room # 2,Room # 3\n1.5,2 # door open, again\n3,4\n").y
    assert frame.to_dict("list") == {"Room # 2": [1.5, 3], "Room # 3": [2, 4]}
    assert list(read("a,b # volts\n1.5,2\n3,4\n").y) == ["a", "b"]


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("x-axis,1\nsecond,Volt\n", "{time:+E},{value:+E}\n"),
        ("X,CH1,\nSecond,Volt,\n", "{time:e},{value},\n"),
        ("Time,Channel A\n(s),(V)\n\n", "{time:.8f},{value}\n"),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1.0e-05,1.0e-06\n", "{k},{value},\n"),
    ],
)
def test_an_oscilloscopes_two_line_header(read, header, line):
    data = read(header + "".join(line.format(k=k, time=(k - 10) * 1e-6, value=X[k]) for k in K))
    np.testing.assert_allclose(data.y, X[:, None])
    np.testing.assert_allclose(data.y.index, (K - 10) * 1e-6, atol=1e-15)
    assert data.dt == pytest.approx(1e-6)


def write_cells(path, arrays):
    cells = {name: np.fromiter(runs, object, len(runs))[:, None] for name, runs in arrays.items()}
    scipy.io.savemat(path, {**cells, "notes": np.array(["first", "second"], object)})


def write_cells_as_hdf5(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, runs in arrays.items():
            parts = [file.create_dataset(f"#refs#/{name}{k}", data=run.T) for k, run in enumerate(runs)]
            for part in parts:
                part.attrs["MATLAB_class"] = np.bytes_("double")
            cell = file.create_dataset(name, data=[[part.ref for part in parts]], dtype=h5py.ref_dtype)
            cell.attrs["MATLAB_class"] = np.bytes_("cell")


@pytest.mark.parametrize("write", [write_cells, write_cells_as_hdf5])
def test_a_matlab_cell_array_is_several_runs(write, tmp_path):
    runs = [np.c_[X, COOLING], np.c_[X, COOLING][:30]]
    write(tmp_path / "a.mat", {"Y": runs, "t": [K[None] / 4, K[None, :30] / 4], "U": [run[:, :1] for run in runs]})
    data = uq.read(tmp_path / "a.mat", controls="U")
    assert data.dt == 0.25
    for found, controls, run in zip(data.y, data.controls, runs, strict=True):
        np.testing.assert_array_equal(np.c_[found, controls], run[:, [0, 1, 0]])
    assert uq.read([tmp_path / "a.mat"] * 2, variable="Y").dt == 0.25


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(read, level):
    assert read(bz2.compress(b"a\n1.5\n2.5\n", level)).y["a"].tolist() == [1.5, 2.5]


def test_a_zipped_table_and_text_that_starts_as_an_archive_does(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "a\n1.5\n2.5\n")
    assert uq.read(tmp_path / "a.zip").y["a"].tolist() == [1.5, 2.5]
    assert list(read("PK,BZh9\n1.5,2\n2.5,1\n").y) == ["PK", "BZh9"]


def test_a_stray_cell_in_a_sheet_is_left_out(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", "x"], *zip(K / 2, X, strict=True)]:
        book.active.append(row)
    book.active["XFD7"] = 3
    book.active["H900"] = "checked"
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(uq.UQWarning, match=r"2 cell\(s\) apart from the table, such as H900"):
        data = uq.read(tmp_path / "a.xlsx")
    assert (data.dt, data.y["x"].tolist()) == (0.5, X.tolist())
