"""Covariates, numbered and missing inputs, and series that are easy to forecast wrongly."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchdyn_uq as uq
from tests.helpers import quick_gp
from torchdyn_uq.cli import main
from torchdyn_uq.data.calendars import read_clock
from torchdyn_uq.data.month_days import indicators

DAYS = pd.date_range("2023-01-02", periods=134, name="date")
RNG = np.random.default_rng(0)
U = RNG.normal(size=134)
SKY = RNG.choice(["sun", "rain", "fog"], 134, p=[0.5, 0.3, 0.2])
PLANT = pd.DataFrame({"y": lfilter([0, 1], [1, -0.7], U) + 0.02 * RNG.normal(size=134), "u": U})
SHOP = pd.DataFrame({"price": U, "sky": SKY}, DAYS)
SALES = pd.Series(lfilter([1], [1, -0.5], U - 2 * (SKY == "rain") + (SKY == "fog")), DAYS, name="sales")
SALES += 0.02 * RNG.normal(size=134)


def linear():
    return uq.DMD(rank=None, intercept=True)


def error(forecast, truth):
    return float(np.sqrt(np.mean((forecast.mean.numpy().ravel() - np.ravel(truth)) ** 2)))


@pytest.mark.parametrize(
    "make",
    [
        linear,
        lambda: uq.BayesianDMD(intercept=True),
        lambda: quick_gp(measurement_noise=0),
        lambda: uq.Pool([linear(), uq.AR1()]),
        lambda: uq.AutoForecaster(effort="quick"),
    ],
)
def test_covariates_act_on_their_own_row(make, tmp_path):
    make().fit(SALES[:120], covariates=SHOP).save(tmp_path / "model")
    model = uq.load(tmp_path / "model")
    assert error(model.forecast(14, covariates=SHOP[120:][["sky", "price"]]), SALES[120:]) < 0.1
    earlier = model.forecast(14, SALES[:100], covariates=SHOP, history_covariates=SHOP)
    assert error(earlier, SALES[100:114]) < 0.1


def test_covariates_are_controls_a_row_early():
    y, other = SALES.to_numpy(), np.cos(np.arange(134.0))
    shifted = linear().fit(y[:120], controls=np.c_[other[:119], U[1:120]])
    model = linear().fit(y[:120], controls=other[:120], covariates=U[:120])
    wanted = shifted.forecast(9, controls=np.c_[other[119:128], U[120:129]])
    (many,) = model.forecast_many(9, [y[:120]], [other[119:]], covariates=[U[120:]])
    for found in (model.forecast(9, controls=other[119:], covariates=U[120:]), many):
        torch.testing.assert_close((found.mean, found.std), (wanted.mean, wanted.std))


def test_a_forecast_is_differentiable_in_its_covariates():
    model = linear().fit(lfilter([1], [1, -0.5], U), covariates=U)
    future = torch.zeros(3, requires_grad=True)
    model.forecast(3, covariates=future, differentiable=True).mean[-1].sum().backward()
    np.testing.assert_allclose(future.grad, [0.25, 0.5, 1], atol=1e-6)


def test_covariates_by_id_and_in_backtests():
    long = pd.concat({"a": SALES, "b": SALES + 0.01}, names=["shop"])
    assert (
        error(
            linear().fit({k: long[k][:120] for k in "ab"}, covariates=SHOP).forecast(9, covariates=SHOP)["a"],
            SALES[120:129],
        )
        < 0.1
    )
    assert (
        error(
            uq.fit_each(linear(), long, covariates=SHOP)["a"].forecast(9, SALES[:120], covariates=SHOP), SALES[120:129]
        )
        < 0.1
    )
    assert uq.backtest(linear(), SALES, 5, covariates=SHOP).scores.loc["DMD", "rmse"] < 0.05


def test_covariates_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SHOP.assign(sales=SALES)[:120].to_csv("past.csv")
    SHOP[120:].to_csv("future.csv")
    assert (
        main(
            [
                "fit",
                "past.csv",
                "--covariates",
                "price,sky",
                "--model",
                "dmd",
                "--set",
                "intercept=true",
                "--out",
                "m.safetensors",
            ]
        )
        == 0
    )
    ahead = ["forecast", "m.safetensors", "--steps", "14", "--history", "past.csv", "--out", "f.csv"]
    assert main(ahead) == 2
    assert main([*ahead, "--future-covariates", "future.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("f.csv")["mean"], SALES[120:], atol=0.15)


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (None, "needs their future values"),
        (SHOP[121:], "no row for 2023-05-02"),
        (SHOP.assign(sky="snow"), "'snow', whose effect is unknown"),
        (SHOP[["price"]], "wrong width"),
        (SHOP.assign(price=np.nan), "missing value"),
    ],
)
def test_bad_future_covariates(future, message):
    with pytest.raises(uq.InputError, match=message):
        linear().fit(SALES[:120], covariates=SHOP).forecast(5, covariates=future)


@pytest.mark.filterwarnings("error")
def test_controls_that_are_covariates_are_noticed():
    linear().fit(PLANT.y, controls=PLANT.u)
    with pytest.warns(uq.UQWarning, match="covariates="):
        linear().fit(SALES, controls=SHOP.assign(sky=SKY == "rain"))


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("index", [pd.RangeIndex(134), pd.RangeIndex(50, 184), np.arange(134) / 4])
def test_future_controls_go_by_their_row_numbers(index, dt):
    table = PLANT.set_axis(index)
    model = linear().fit(table[["y"]].iloc[:120], dt=dt, controls=table[["u"]].iloc[:120])
    wanted = model.forecast(14, controls=U[119:]).mean
    for future in (table.iloc[120:], table.iloc[119:], table, PLANT[119:].reset_index(drop=True)):
        torch.testing.assert_close(model.forecast(14, controls=future[["u"]]).mean, wanted)


def test_missing_controls_are_filled_with_a_warning():
    table = PLANT.set_axis(DAYS)
    for y, u in (
        (table.y[:120].drop(DAYS[40]), table.u[:120].drop(DAYS[40])),
        (table.y[:120], table.u.mask(DAYS[40] == DAYS)),
    ):
        with pytest.warns(uq.UQWarning, match="lacks 1 value.*row 40"):
            model = linear().fit(y, controls=u)
        assert error(model.forecast(14, controls=table.u[120:]), table.y[120:]) < 0.2
    with pytest.raises(uq.InputError, match="in most rows"):
        linear().fit(table.y, controls=table.u.where(table.u > 1))


def test_announced_spikes_are_kept_and_others_are_not(rng):
    event = np.isin(np.arange(230), [45, 130, 170, 210])
    y = 100 + 300 * event + 3 * rng.normal(size=230)
    y[90] = -250
    with pytest.warns(uq.UQWarning, match=r"1 value\(s\).*row 90"):
        model = uq.AutoForecaster(effort="quick").fit(y[:200], covariates=event[:200])
    assert error(model.forecast(30, covariates=event[200:]), y[200:]) < 5


def test_a_guessed_bound_that_binds_is_reported(rng, recwarn):
    y = 24 - 0.2 * np.arange(100) + 0.3 * rng.normal(size=100)
    uq.Pool([uq.HODMD(2, intercept=True)], bounds=(0, None)).fit(y).forecast(60)
    assert not [each for each in recwarn if "bounds" in str(each.message)]
    with pytest.warns(uq.UQWarning, match="bounds=None"):
        uq.AutoForecaster(effort="quick").fit(y).forecast(60)


@pytest.mark.parametrize("share", [0.03, 0.05, 0.12])
def test_intermittent_demand_keeps_its_mean(share, rng):
    y = (rng.random(240) < share) * (1.0 + rng.poisson(4, 240))
    found = uq.AutoForecaster(effort="quick").fit(y).forecast(60, num_samples=400)
    assert float(found.mean.mean()) == pytest.approx(y.mean(), rel=0.3)


def test_intermittent_demand_keeps_its_mean_through_updates(rng):
    y = (rng.random(400) < 0.1) * (1.0 + rng.poisson(4, 400))
    model = uq.AutoForecaster(effort="quick").fit(y[:240])
    for rows in np.split(y[240:], 8):
        model.update(rows)
    assert float(model.forecast(60, num_samples=400).mean.mean()) == pytest.approx(y.mean(), rel=0.3)


def test_rare_counts_near_two_pi_are_no_angle():
    y = np.zeros(240)
    y[[64, 84, 97, 141, 187, 215]] = [6, 5, 6, 6, 5, 6]
    assert uq.AutoForecaster(effort="quick").fit(y).forecast(60).mean.mean() < 0.5


@pytest.mark.parametrize(("freq", "day"), [("D", 1), ("D", -1), ("B", 15)])
def test_a_day_of_the_month_stays_put(freq, day, rng, tmp_path):
    days = pd.date_range("2022-01-01", periods=400, freq=freq)
    by_month = pd.Series(days, days)[days.day >= day].groupby(lambda x: (x.year, x.month))
    event = days.is_month_end if day < 0 else days.isin(by_month.min())
    y = pd.Series(100 + 5 * (days.day_of_week == 2) + 60 * event + 3 * rng.normal(size=400), days)
    uq.AutoForecaster(effort="quick").fit(y[:300]).save(tmp_path / "model")
    model = uq.load(tmp_path / "model")
    assert error(model.forecast(70), y[300:370]) < 4.5
    assert error(model.forecast(70, y[:317]), y[317:387]) < 4.5
    if day == 1:
        assert uq.backtest(uq.AutoForecaster(effort="quick"), y, 40, origins=3).scores.rmse.iloc[-1] < 0.4
        with pytest.raises(uq.InputError, match="needs its dates"):
            model.forecast(5, y.to_numpy())


def test_a_day_with_no_row_falls_on_a_neighbour():
    days = pd.bdate_range("2024-05-20", "2024-07-10")
    first, last = indicators(read_clock(days).clock, 1 - len(days), 1, (1, -1)).bool().numpy().T
    assert list(days[first].strftime("%m-%d")) == ["06-03", "07-01"]
    assert list(days[last].strftime("%m-%d")) == ["05-31", "06-28"]


@pytest.mark.parametrize("every", [(1, 10), (7, 1)])
def test_a_sensor_that_seldom_reports(every, rng):
    k = np.arange(440)
    y = np.c_[np.sin(0.19 * k) + 0.5 * np.sin(0.06 * k), 2 * np.cos(0.19 * k) + np.sin(0.06 * k)]
    y += 0.05 * rng.normal(size=y.shape)
    found = uq.AutoForecaster(effort="quick").fit(np.where(k[:, None] % every == 0, y, np.nan)[:400]).forecast(40)
    scores = uq.score(found, y[400:])
    assert scores["rmse"] < 0.2
    assert scores["coverage"] > 0.8
    assert scores["interval_length"] < 1.2


def test_dated_future_inputs_are_put_in_order_for_data_with_no_dates():
    model = linear().fit(SALES.to_numpy()[:120], covariates=SHOP[:120])
    assert error(model.forecast(14, covariates=SHOP[120:][::-1]), SALES[120:]) < 0.1
