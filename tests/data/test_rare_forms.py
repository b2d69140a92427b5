"""Rarer calendars, containers and files, each against the values that went in."""

import numpy as np
import pandas as pd
import pytest
import xarray

import torchdyn_uq as uq
from tests.helpers import autoregression

Y = autoregression(48)
DAYS = pd.date_range("2024-01-01", periods=48)


def linear():
    return uq.DMD(rank=None, calibrate=False)


@pytest.mark.parametrize(("calendar", "freq"), [("noleap", "D"), ("360_day", "D"), ("noleap", "MS")])
def test_a_climate_calendar_carries_on(calendar, freq):
    stamps = xarray.date_range("2000-01-01", periods=70, freq=freq, calendar=calendar, use_cftime=True)
    array = xarray.DataArray(Y, {"time": stamps[:48]}, ["time", "site"])
    table = pd.DataFrame(Y, pd.Index(list(stamps[:48]), dtype=object))[::-1]
    for y in (array, table):
        assert list(linear().fit(y).forecast(22).time) == list(stamps[48:])


def test_the_middle_of_each_month_carries_on():
    months = pd.period_range("2001-01", periods=60, freq="M")
    middles = months.to_timestamp() + pd.to_timedelta(months.days_in_month / 2, unit="D")
    assert list(linear().fit(pd.DataFrame(Y, middles[:48])).forecast(12).time) == list(middles[48:])


@pytest.mark.parametrize(
    ("stamps", "written"),
    [
        (pd.date_range("2024-03-30", periods=50, freq="h", tz="Europe/Berlin"), lambda x: x.astype(str)),
        (pd.period_range("2001Q1", periods=50, freq="Q"), lambda x: x.astype(str)),
        (pd.period_range("2001-01", periods=50, freq="M"), lambda x: pd.Index(list(x), dtype=object)),
        (pd.period_range("2001-01", periods=50, freq="M"), lambda x: pd.Index(100 * x.year + x.month, name="date")),
        (
            pd.period_range("2001-01", periods=50, freq="M"),
            lambda x: pd.MultiIndex.from_arrays([x.year, x.month], names=["year", "month"]),
        ),
    ],
    ids=["offsets", "quarters", "period objects", "numbers", "parts"],
)
def test_other_spellings_of_time(stamps, written):
    forecast = linear().fit(pd.DataFrame(Y, written(stamps[:48]))[::-1]).forecast(2)
    assert list(forecast.time) == list(stamps[48:])
    np.testing.assert_allclose(forecast.mean, linear().fit(Y).forecast(2).mean)


def test_the_variables_of_a_field_go_by_their_names():
    values = np.random.default_rng(0).normal(size=(3, 8))
    values = (Y @ values).reshape(48, 4, 2)
    field = xarray.Dataset(
        {name: (["time", "depth"], values[..., k]) for k, name in enumerate(("salt", "heat"))},
        {"time": DAYS, "depth": [1.0, 5.0, 20.0, 50.0]},
    )
    turned = field[["heat", "salt"]].isel(depth=[2, 0, 3, 1])
    model = uq.DMD(rank=3, calibrate=False).fit([field.isel(time=slice(24)), turned.isel(time=slice(24, None))])
    wanted = uq.DMD(rank=3, calibrate=False).fit([values[:24].reshape(24, 8), values[24:].reshape(24, 8)]).forecast(2)
    found = model.forecast(2, turned).to_xarray()["mean"]
    np.testing.assert_allclose(found.sel(channel="heat", depth=5.0), wanted.mean[:, 3], atol=1e-8)


def test_columns_of_an_array_take_each_role(tmp_path):
    np.savez(tmp_path / "a.npz", table=Y, price=Y[:, 0] ** 2)
    data = uq.read(tmp_path / "a.npz", variable="table", controls=1, covariates=["price", 2])
    np.testing.assert_array_equal(np.c_[data.y, data.controls, data.covariates], np.c_[Y[:, :2], Y[:, 0] ** 2, Y[:, 2]])


def test_a_long_file_with_covariates(tmp_path):
    table = pd.DataFrame({"date": DAYS, "y": Y[:, 0], "sky": np.where(Y[:, 1] > 0, "sun", "rain")})
    pd.concat([table.assign(shop=name) for name in "ab"]).to_csv(tmp_path / "a.csv", index=False)
    data = uq.read(tmp_path / "a.csv", id_column="shop", covariates="sky")
    assert list(data.covariates[1]["sky"]) == list(table["sky"])
    assert list(linear().fit(data).forecast(2, covariates=["sun", "rain"])) == ["a", "b"]


def test_a_missing_row_of_dated_inputs_at_an_end_is_refused():
    y = pd.Series(Y[:, 0], DAYS)
    for inputs in ({"controls": y[1:]}, {"controls": y[:-2]}, {"covariates": y[:-1]}):
        with pytest.raises(uq.InputError, match="has no row for"):
            linear().fit(y, **inputs)


def test_a_forecast_between_steps_is_interpolated():
    wave = np.c_[np.sin(0.3 * np.arange(48)), np.cos(0.3 * np.arange(48))]
    found = linear().fit(wave).forecast_at([48.0, 49.5, 52.25])
    for values in (found.mean, found.samples.mean(0), found.interval()[0]):
        np.testing.assert_allclose(values[:, 0], np.sin(0.3 * np.array([48.0, 49.5, 52.25])), atol=0.02)
