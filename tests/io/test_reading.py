import gzip
import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import torchdyn_uq as uq
from tests.helpers import autoregression

CLEAN = "date,a,b\n2020-01-11,1.5,-0.002\n2020-01-12,2.25,1000.5\n2020-01-13,3,4\n2020-01-14,5,6\n"
VALUES = [[1.5, -0.002], [2.25, 1000.5], [3, 4], [5, 6]]
HEADER, *LINES = CLEAN.splitlines()


def dated(pattern):
    days = pd.date_range("2020-01-11", periods=4).strftime(pattern)
    return "\n".join([HEADER, *(f'"{day}"{line[10:]}' for day, line in zip(days, LINES, strict=True))])


SAVINGS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Température\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "crlf and blank rows": CLEAN.replace("\n", "\r\n\r\n"),
    "empty cells as rows": CLEAN.replace("\n", "\n,,\n"),
    "comments": "# one\n" + CLEAN.replace("\n2020-01-13", "\n# two, three\n2020-01-13"),
    "commented header": "# " + CLEAN,
    "title": "Run 7,,\n" + CLEAN,
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "padded and quoted": CLEAN.replace(",1.5", ', "1.5" ').replace(",1000.5", ',"1,000.5"'),
    "fortran": CLEAN.replace("-0.002", "-2.0D-3"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join([HEADER, *LINES[::-1]]),
    "row index": "\n".join([f",{HEADER}", *(f"{k},{line}" for k, line in enumerate(LINES))]),
    **{pattern: dated(pattern) for pattern in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%b %d, %Y", "%d-%b-%Y")},
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return uq.read(path, **options)

    return write_and_read


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, saving):
    frame = read(SAVINGS[saving]).y
    assert frame.to_numpy().tolist() in (VALUES, VALUES[::-1])
    assert frame.sort_index().to_numpy().tolist() == VALUES
    assert list(frame.columns) == ["a", "b"]
    assert frame.index.max() == pd.Timestamp("2020-01-14")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,a\n01/01/2020,1\n01/02/2020,2\n01/03/2020,3\n", "ambiguous.*--date-format"),
        ("1,5\n2,25\n3,5\n", "--decimal"),
        ("time,a\n0,1\n1,2\n1,3\n2,4\n", "duplicate stamp"),
        ("time,a\n0,1\n2,2\n1,3\n3,4\n", "out of order"),
        ("site,a\nx,1\ny,2\nx,3\ny,4\nx,5\ny,6\n", "--id-column site"),
        ("a,b\n1,2\n3,oops\n5,6\n", "'oops' on line 3"),
        ("a,b\n1.5,2\n3,4,5\n5,6\n7,8\n", "line 3 has 3 cells"),
        ("", "no rows"),
        (b"\x00\x01\x02\x00\xff\x00\x00\x07", "binary"),
    ],
)
def test_doubtful_files_name_the_cause(read, content, message):
    with pytest.raises(uq.InputError, match=message):
        read(content)


def test_gaps_are_kept_and_named(read):
    data = read("t,a,b\n0.0,1,2\n0.5,NA,3\n1.0,2,\n2.0,4,5\n2.5,1,1\n3.0,2,7\n3.5,3,3\n")
    assert data.dt == 0.5
    assert uq.AR1(calibrate=False).fit(data).fit_record.past.isnan().sum(1).tolist() == [0, 1, 1, 2, 0, 0, 0, 0]
    (refusing := uq.AR1()).takes_gaps = False
    with pytest.raises(uq.InputError, match=r"row 1 .* column 'a'"):
        refusing.fit(data)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1999-03", periods=33, freq="M"),
        pd.date_range("1999-03", periods=33, freq="MS"),
        pd.date_range("1999-03", periods=33, freq="QE"),
        pd.date_range("2021-02-27", periods=33, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-03-01", periods=33, freq="B"),
        pd.date_range("2021-03-01", periods=33, freq="90min"),
        pd.Index(np.arange(33) * 0.25 + 7),
        pd.RangeIndex(100, 133),
    ],
)
def test_the_time_axis_continues_through_a_saved_model(index, tmp_path):
    uq.DMD().fit(pd.DataFrame(autoregression(30), index[:30], ["p", "q", "r"])).save(tmp_path / "model")
    table = uq.load(tmp_path / "model").forecast(3).to_pandas()
    assert list(table["time"][::3]) == list(index[30:])
    assert list(table["variable"][:3]) == ["p", "q", "r"]


def write_v73(path, y):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("y", data=y.T).attrs["MATLAB_class"] = np.bytes_("double")


def write_hdf5(path, y):
    with h5py.File(path, "w") as file:
        file["run/y"], file["run/time"] = y.T, np.arange(len(y)) / 2


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, y: np.savez(path, y=y, t=np.arange(len(y)), note=3),
    "a.mat": lambda path, y: scipy.io.savemat(path, {"y": y, "label": "text"}),
    "b.mat": write_v73,
    "a.h5": write_hdf5,
    "a.nc": lambda path, y: xarray.Dataset(
        {"y": (("x", "time"), y.T)}, {"time": pd.date_range("2001", periods=len(y))}
    ).to_netcdf(path),
    "a.parquet": lambda path, y: pd.DataFrame(y, columns=list("abc")).to_parquet(path),
    "a.xlsx": lambda path, y: pd.DataFrame(y, pd.date_range("2001", periods=len(y)), list("abc")).to_excel(path),
    "a.txt": np.savetxt,
    "a.csv": lambda path, y: pd.DataFrame(y).to_csv(path),
    "b.csv": lambda path, y: pd.DataFrame(y).to_csv(path, index=False),
}


@pytest.mark.filterwarnings("ignore:Column .* is taken as time")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_values(name, tmp_path):
    WRITERS[name](tmp_path / name, y := autoregression(20))
    np.testing.assert_allclose(np.asarray(uq.read(tmp_path / name)), y, rtol=1e-14)


def test_fields_controls_and_several_files(tmp_path, rng):
    for name in "ab":
        np.savez(tmp_path / name, field=rng.normal(size=(2, 3, 30)), push=rng.normal(size=30), other=np.ones(4))
    paths = [tmp_path / "a.npz", tmp_path / "b.npz"]
    with pytest.raises(uq.InputError, match="--variable"):
        uq.read(paths)
    data = uq.read(paths, variable="field", controls="push", time_axis=2)
    assert uq.DMD().fit(data).forecast(4, controls=np.zeros(4)).mean.shape == (4, 2, 3)


def test_a_small_archive_that_declares_a_huge_array_is_refused(tmp_path):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(uq.MemoryLimitError, match="TORCHDYN_UQ_MAX_GB"):
        uq.read(tmp_path / "a.npz")


@given(
    arrays.arrays(float, st.tuples(st.integers(2, 9), st.just(2)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_tables_survive_a_write_and_a_read(tmp_path, values, marks):
    frame = pd.DataFrame(values, pd.Index(np.arange(len(values)) / 4, name="time"), ["u", "v"])
    frame.to_csv(tmp_path / "a.csv", sep=marks[0], decimal=marks[1])
    pd.testing.assert_frame_equal(uq.read(tmp_path / "a.csv").y, frame, check_exact=True)


@pytest.mark.filterwarnings("ignore:Line .* is not read as a value")
@pytest.mark.parametrize(
    ("content", "message", "name"),
    [
        ("level\nabout 86\n1.5\n2.5\n", "Line 2 is taken as the header", "about 86"),
        ("level\n-\n1.5\n\n2.5\n", "Blank or comment lines", "level"),
        ("key,values\ndate,level\n2020-01-20,1.5\n2020-01-21,2.5\n", "Line 2 is taken as the header", "level"),
    ],
)
def test_skipped_lines_are_reported(read, content, message, name):
    with pytest.warns(uq.UQWarning, match=message):
        assert read(content).y[name].tolist() == [1.5, 2.5]


def test_a_remark_may_run_over_lines_and_names_may_differ_in_case(read):
    with pytest.warns(uq.UQWarning, match="note"):
        frame = read('t,A,note\n0,1,"one\n\ntwo, 3"\n1,2,\n2,4,a 5" pipe\n3,8,\n').y
    assert frame["A"].tolist() == [1, 2, 4, 8]
    assert list(read("t,A,B\n0,1,2\n1,3,4\n", columns="b").y) == ["B"]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["Levels of the gauge"]}).to_excel(book, sheet_name="notes", index=False)
        pd.DataFrame(VALUES, columns=["a", "b"]).to_excel(book, sheet_name="data", index=False)
    assert np.asarray(uq.read(tmp_path / "a.xlsx")).tolist() == VALUES
