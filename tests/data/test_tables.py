"""Calendars, ids, dated inputs and uneven stamps."""

import io

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import integrate

import torchdyn_uq as uq
from tests.helpers import rig, wave
from torchdyn_uq.cli import main

FREQUENCIES = [
    *[
        "ns",
        "us",
        "ms",
        "s",
        "min",
        "15min",
        "h",
        "6h",
        "D",
        "3D",
        "B",
        "2B",
        "bh",
        "cbh",
        "W",
        "W-WED",
        "2W-FRI",
        "WOM-2TUE",
        "SMS",
        "SME",
        "SMS-10",
        "MS",
        "ME",
        "2MS",
        "BMS",
        "BME",
    ],
    *[
        "CBMS",
        "CBME",
        "QS",
        "QE",
        "QE-NOV",
        "BQS",
        "BQE-FEB",
        "YS",
        "YE",
        "YS-JUL",
        "BYS",
        "BYE",
        "RE-N-DEC-FRI",
        "REQ-L-DEC-SAT-1",
    ],
    pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"),
    pd.offsets.CDay(weekmask="Mon Wed Sat"),
    pd.offsets.Easter(),
    pd.offsets.LastWeekOfMonth(weekday=4),
    pd.DateOffset(months=1),
]


def model():
    return uq.HODMD(2, calibrate=False)


@pytest.mark.parametrize("frequency", FREQUENCIES, ids=str)
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 9000), st.integers(48, 70))
def test_every_frequency_continues(tmp_path, frequency, day, rows):
    start = pd.Timestamp("1975-01-06") + pd.Timedelta(days=day)
    stamps = pd.date_range(
        start.replace(day=min(start.day, 28)), periods=rows + 6, freq=frequency, name="time", unit="ns"
    )
    series = pd.Series(wave(rows), stamps[:rows], name="level")
    series.to_csv(tmp_path / "a.csv")
    for data in (series, series.set_axis(pd.DatetimeIndex(series.index.to_numpy())), uq.read(tmp_path / "a.csv")):
        assert list(model().fit(data).forecast(6).time) == list(stamps[rows:])


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_the_calendars_of_climate_files(calendar, tmp_path):
    days = cftime.num2date(np.arange(64), "days since 2000-01-01", calendar)
    xarray.Dataset({"a": ("time", wave(57)), "b": ("time", wave(57, 9))}, {"time": days[:57]}).to_netcdf(
        tmp_path / "a.nc"
    )
    forecast = model().fit(uq.read(tmp_path / "a.nc", variable="a,b")).forecast(7)
    assert list(forecast.time) == list(days[57:])


def test_six_hourly_wall_time_across_a_clock_change():
    stamps = pd.date_range("2023-10-15", periods=90, freq="6h").tz_localize("Europe/Paris")
    assert list(model().fit(pd.Series(wave(80), stamps[:80])).forecast(10).time) == list(stamps[80:])


def test_dated_controls_are_lined_up_or_refused():
    y, u = (pd.Series(x, pd.date_range("2024", periods=120, freq="h")) for x in rig(120, dead=0))
    fitted = uq.DMD().fit(y[10:100], controls=u)
    plain = fitted.forecast(20, controls=u.to_numpy()[99:]).mean
    assert np.abs(plain[:, 0].numpy() - y[100:]).max() < 0.15
    for future in (u, u[99:], u[100:], u[::-1]):
        np.testing.assert_array_equal(fitted.forecast(20, controls=future).mean, plain)
    for future in (u[102:], u.shift(freq="30min")):
        with pytest.raises(uq.InputError, match="2024-01-05"):
            fitted.forecast(10, controls=future)


def test_long_tables_in_every_shape(tmp_path, capsys):
    days = pd.date_range("2024", periods=42)
    parts = [pd.DataFrame({"rig": f"r{k}", "date": days, "load": k * wave(42, noise=1e-5)}) for k in (1, 2, 3)]
    table = pd.concat(part[:40] for part in parts).sort_values("date", kind="stable")
    fits = [
        model().fit(table, id_column="rig"),
        *(model().fit(table.set_index(x)) for x in (["rig", "date"], ["date", "rig"])),
    ]
    for forecasts in (each.forecast(2) for each in fits):
        np.testing.assert_allclose(forecasts["r3"].mean[:, 0], parts[2]["load"][40:], atol=1e-3)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert main(["forecast", str(path), "--steps=2"]) == 2
    assert "--id-column rig" in capsys.readouterr().err
    assert main(["forecast", str(path), "--steps=2", "--model=hodmd", "--id-column=rig"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["id"].tolist() == ["r1", "r1", "r2", "r2", "r3", "r3"]


def test_uneven_stamps_are_integrated_or_refused(rng):
    times = rng.uniform(0.05, 0.35, 170).cumsum()
    clean = integrate.odeint(lambda x, _: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [2, 0], times, rtol=1e-9)
    table = pd.DataFrame(clean + 0.02 * rng.normal(size=clean.shape), pd.Index(times, name="time"))
    forecast = uq.GPForecaster().fit(table.iloc[:150]).forecast_at(times[150:])
    np.testing.assert_allclose(forecast.mean, clean[150:], atol=0.15)
    np.testing.assert_allclose(forecast.time, times[150:])
    with pytest.raises(uq.InputError, match=r"uneven.*AutoForecaster"):
        uq.DMD().fit(table)


def test_a_spreadsheets_extras_are_left_out_with_warnings(tmp_path):
    rows = [f"{45292 + k},{'#N/A' if k == 4 else k},{'looked at' * (k == 2)}" for k in range(9)]
    (tmp_path / "a.csv").write_text("\n".join(["Date,level,Note", *rows, "Total,32,"]))
    with pytest.warns(uq.UQWarning) as caught:
        frame = uq.read(tmp_path / "a.csv").y
    assert all(word in " ".join(str(each.message) for each in caught) for word in ("Note", "Total"))
    assert (frame.shape, frame.index[0], frame["level"].isna().sum()) == ((9, 1), pd.Timestamp("2024-01-01"), 1)


@given(st.floats(-1e8, 1e8), st.sampled_from([uq.DMD, uq.HODMD, uq.BayesianDMD]))
def test_with_an_intercept_any_offset_gives_the_same_result(offset, kind):
    y = np.c_[wave(60), wave(64, seed=1)[4:]]
    plain, moved = (kind(intercept=True, calibrate=False).fit(y + each).forecast(5).plug_in for each in (0, offset))
    np.testing.assert_allclose(moved - offset, plain, atol=1e-5)
