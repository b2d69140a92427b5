"""One table gives one forecast, whatever holds it and however its dates are written."""

import datetime
import io
import re
import zipfile
from importlib.resources import files

import dateutil.tz
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdyn_uq as uq
from tests.helpers import autoregression

DAYS = pd.date_range("2024-01-15", periods=45)
KEPT = np.delete(np.arange(40), [11, 27])  # two days are skipped
FLAG = np.random.default_rng(3).random(45) < 0.3
TABLE = pd.DataFrame(autoregression(45)[:, :2] + FLAG[:, None], columns=["a", "b"])
DATES = {
    "pandas": lambda days: days,
    "seconds": lambda days: days.as_unit("s"),
    "periods": lambda days: days.to_period("D"),
    "date objects": lambda days: pd.Index(days.date),
    "datetime objects": lambda days: pd.Index(days.to_pydatetime(), dtype=object),
    "ISO text": lambda days: days.strftime("%Y-%m-%d"),
    "day first": lambda days: days.strftime("%d/%m/%Y"),
    "month names": lambda days: days.strftime("%b %d, %Y"),
    "categories": lambda days: pd.CategoricalIndex(days.strftime("%Y-%m-%d")),
    "numbers": lambda days: days.strftime("%Y%m%d").astype(int),
    "Arrow dates": lambda days: pd.Index(days.date, dtype="date32[pyarrow]"),
    "Arrow stamps": lambda days: pd.Index(days, dtype="timestamp[us][pyarrow]"),
}
CONTAINERS = {
    "column": lambda table: table,
    "index": lambda table: table.set_index("date"),
    "polars": lambda table: polars.from_pandas(table),
    "lazy polars": lambda table: polars.from_pandas(table).lazy(),
    "Arrow": lambda table: pyarrow.Table.from_pandas(table, preserve_index=False),
    "in a list": lambda table: [table],
    "dataset": lambda table: uq.Dataset(table),
}
ORDERS = {
    "oldest first": lambda table: table,
    "newest first": lambda table: table[::-1],
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
}
KINDS = st.tuples(*(st.sampled_from(list(options)) for options in (DATES, CONTAINERS, ORDERS))).filter(
    lambda kind: kind[0] != "periods" or kind[1] not in ("polars", "lazy polars", "Arrow")  # they have no such type
)


def held(table, rows, kind):
    dates, container, order = kind
    dated = table.iloc[rows].assign(date=DATES[dates](DAYS[rows]))
    return CONTAINERS[container](ORDERS[order](dated).reset_index(drop=True))


def forecast(y_kind, covariate_kind):
    flags = pd.DataFrame({"flag": FLAG})
    model = uq.DMD(rank=None, intercept=True, calibrate=False)
    model.fit(held(TABLE, KEPT, y_kind), covariates=held(flags, np.arange(45), covariate_kind))
    future = held(flags, np.arange(45), covariate_kind)
    return model.forecast(5, covariates=future[0] if isinstance(future, list) else future)


@settings(max_examples=80)
@given(KINDS, KINDS)
def test_one_table_gives_one_forecast(y_kind, covariate_kind):
    plain = ("pandas", "index", "oldest first")
    found = forecast(y_kind, covariate_kind)
    torch.testing.assert_close(found.mean, forecast(plain, plain).mean)
    assert list(found.time.astype(str)) == list(DAYS[40:].astype(str))


def test_that_forecast_is_least_squares():
    rows = np.array([row for row in KEPT[:-1] if row + 1 in KEPT])
    y = TABLE.to_numpy()
    weights = np.linalg.lstsq(np.c_[y[rows], FLAG[rows + 1], np.ones(len(rows))], y[rows + 1], rcond=None)[0]
    plain = ("pandas", "index", "oldest first")
    np.testing.assert_allclose(forecast(plain, plain).mean[0], np.r_[y[39], FLAG[40], 1] @ weights, rtol=1e-6)


def test_a_long_polars_table_with_a_zone():
    stamps = pd.date_range("2024-03-29", periods=40, freq="h", tz="Europe/Berlin")
    table = pd.concat(TABLE[:40].assign(shop=name, at=stamps)[::-1] for name in ("north", "south"))
    found = uq.DMD().fit(polars.from_pandas(table), id_column="shop").forecast(12)
    assert list(found) == ["north", "south"]
    assert found["south"].time.equals(pd.date_range(stamps[-1], periods=13, freq="h")[1:])


def test_dates_that_cannot_be_read_are_reported():
    table = TABLE[:12].set_axis([f"2024-02-{day}" for day in range(20, 32)])
    with pytest.warns(uq.UQWarning, match="2024-02-30"):
        uq.DMD(calibrate=False).fit(table)
    with pytest.raises(uq.InputError, match="2024-02-30"):
        uq.DMD(calibrate=False).fit(table.reset_index())


def test_one_stray_date_is_not_sorted_away():
    with pytest.raises(uq.InputError, match="out of order"):
        uq.DMD().fit(TABLE.set_axis(DAYS.where(np.arange(45) != 20, pd.Timestamp("2024-04-04"))))


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/London",
        dateutil.tz.tzutc(),
        dateutil.tz.tzoffset("EST", -18000),
        dateutil.tz.tzfile(io.BytesIO(files("tzdata").joinpath("zoneinfo/Europe/Berlin").read_bytes()), "localtime"),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
    ],
    ids=["dateutil", "utc", "offset", "file", "named"],
)
def test_any_zone_carries_on_through_the_spring(zone, tmp_path):
    moments = [datetime.datetime(2024, 2, 10, 12) + datetime.timedelta(days=k) for k in range(70)]
    tz = pd.Timestamp("2024", tz=zone).tz if isinstance(zone, str) else zone
    stamps = pd.Index([moment.replace(tzinfo=tz) for moment in moments], dtype=object)
    uq.DMD().fit(TABLE[:40].set_axis(stamps[:40])).save(tmp_path / "model")
    assert [x.isoformat() for x in uq.load(tmp_path / "model").forecast(30).time] == [
        x.isoformat() for x in stamps[40:]
    ]


def test_a_numpy_calendar_keeps_its_week_and_is_saved_once(tmp_path):
    holidays = pd.date_range("2024-03-05", periods=300, freq="11D").to_numpy().astype("datetime64[D]")
    week = pd.offsets.CustomBusinessDay(calendar=np.busdaycalendar("Sun Mon Tue Wed Thu", holidays))
    days = pd.date_range("2024-01-01", periods=70, freq=week)
    uq.DMD().fit({key: TABLE[:40].set_axis(days[:40]) for key in range(20)}).save(tmp_path / "model")
    assert list(uq.load(tmp_path / "model").forecast(30)[7].time) == list(days[40:])
    assert (tmp_path / "model").read_bytes().count(str(holidays[-1]).encode()) == 1


def test_an_emulator_goes_by_names(rng, tmp_path):
    x = pd.DataFrame(rng.random((40, 2)), 100 + np.arange(40), ["a", "b"])
    y = np.sin(4 * x.a) + 3 * x.b
    uq.PPGP(x[:30], y[:30][::-1]).fit().save(tmp_path / "gp")
    gp = uq.load(tmp_path / "gp")
    np.testing.assert_allclose(gp.predict(polars.from_pandas(x[30:][["b", "a"]])).mean[:, 0], y[30:], atol=0.05)
    with pytest.raises(uq.InputError, match="Rename"):
        gp.predict(x.rename(columns={"b": "c"}))


@pytest.fixture(scope="module")
def field():
    t, lat, lon = np.ogrid[0:45, -1:1:4j, 0:6:5j]
    axes = {"time": DAYS, "lat": 40 * lat.ravel(), "lon": 10 * lon.ravel()}
    return xarray.DataArray(np.sin(lon - 0.3 * t) * (1.5 + lat) + np.cos(2 * lat + 0.17 * t), axes, list(axes), "sst")


def test_a_field_goes_by_its_coordinates(field, tmp_path):
    uq.DMD(rank=4).fit(field[:30]).save(tmp_path / "model")
    model = uq.load(tmp_path / "model")
    turned = field.sortby("lat", ascending=False).roll(lon=2, roll_coords=True).transpose("lon", "time", "lat")
    turned.isel(time=slice(40)).to_netcdf(tmp_path / "history.nc", engine="h5netcdf")
    for history in (turned.isel(time=slice(40)), uq.read(tmp_path / "history.nc")):
        found = model.forecast(5, history)
        xarray.testing.assert_allclose(found.to_xarray()["mean"], field[40:], atol=1e-6)
    assert uq.score(found, turned.isel(time=slice(40, 45)))["rmse"] < 1e-6
    with pytest.raises(uq.InputError, match="Regrid"):
        model.forecast(5, field.assign_coords(lon=field.lon + 3))


def test_packed_netcdf_is_known_by_its_content(field, tmp_path):
    packing = {"sst": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}}
    gapped = field.where(field.lat > -30)
    for name, group in (("a.dat", None), ("b.h5", "ocean")):
        gapped.drop_vars("time").to_netcdf(tmp_path / name, engine="h5netcdf", encoding=packing, group=group)
        found = uq.read(tmp_path / name, variable=f"{group or ''}/sst", time_column="none")
        np.testing.assert_allclose(found.y, gapped, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "first", "warns"),
    [("Date,Mean,Smooth", "2020-{k:02}", True), ("t,Mean,Smooth", "{k}", True), ("Mean,Smooth,Flag", "{k}", False)],
)
def test_a_header_that_is_one_name_short(header, first, warns, tmp_path, recwarn):
    lines = [f"{first.format(k=k)},{300 + k % 5},{310 + k % 3},{k % 4}" for k in range(1, 13)]
    (tmp_path / "a.csv").write_text("\n".join([header, *lines]))
    assert uq.read(tmp_path / "a.csv").y["Mean"].iloc[0] == 301
    assert any("one name short" in str(each.message) for each in recwarn) == warns


@pytest.mark.parametrize("size", [b"A1", b"A1:A9", b"A1:D99"])
def test_a_workbook_with_a_stale_size(size, tmp_path):
    TABLE.to_excel(tmp_path / "a.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'(?<=<dimension ref=")[^"]*', size, old.read(name)))
    np.testing.assert_allclose(uq.read(tmp_path / "b.xlsx").y, TABLE)


def test_years_as_text_and_as_a_column():
    years = np.arange(1980, 2025)
    assert list(uq.DMD().fit(TABLE.set_axis(years.astype(str))[::-1]).forecast(2).time) == [2025, 2026]
    with pytest.warns(uq.UQWarning, match="'year' of y looks like time"):
        uq.DMD(intercept=True, calibrate=False).fit(TABLE.assign(year=years))


def test_integers_that_numpy_lacks_are_read():
    counts = polars.DataFrame({"n": np.arange(30) % 7})
    assert torch.equal(*(uq.AR1().fit(each).forecast(2).mean for each in (counts, counts.cast(polars.Int128))))
