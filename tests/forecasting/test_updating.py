import copy

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from tests.helpers import FILES, MODELS, Affine, autoregression, noisy, quick_gp, solved, van_der_pol, white_noise
from torchdyn_uq.cli import main
from torchdyn_uq.support.errors import collecting

Y = autoregression(200)
DATED = pd.DataFrame(Y, pd.date_range("2024-01-01", periods=200), ["p", "q", "r"])
QUICK = ("dmd", "gp", "ar1", "pool", "gp_latent")
EVERY_MODEL = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in sorted(MODELS)]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(61, 119), max_size=4, unique=True))
def test_updates_in_any_pieces_are_a_batch_fit(cuts):
    rng = np.random.default_rng(0)
    u, c = rng.normal(size=(2, 120, 1))
    model = uq.DMD(3, calibrate=False).fit(Y[:60], controls=u[:60], covariates=c[:60])
    for start, stop in zip([60, *sorted(cuts)], [*sorted(cuts), 120], strict=True):
        model.update(Y[start:stop], u[start:stop], c[start:stop])
    whole = uq.DMD(3, calibrate=False).fit(Y[:120], controls=u, covariates=c)
    grown, batch = (each.forecast(3, controls=u[:3], covariates=c[:3]) for each in (model, whole))
    torch.testing.assert_close(grown.plug_in, batch.plug_in)
    torch.testing.assert_close(grown.std, batch.std)
    assert grown.time.equals(batch.time)


@pytest.mark.parametrize("name", EVERY_MODEL)
def test_every_model_updates_saves_and_denoises(name, tmp_path):
    model = MODELS[name]().fit(DATED[:40]).update(DATED[40:41])
    model.save(tmp_path / "model")
    model = uq.load(tmp_path / "model").update(DATED[41:70])
    forecast = model.forecast(2)
    assert forecast.time[0] == DATED.index[70]
    torch.testing.assert_close(forecast.plug_in, model.forecast(2, DATED[:70]).plug_in, atol=0.05, rtol=0)
    assert model.choices["rows since the fit"] == 30

    seen = DATED[70:100].copy()
    seen.iloc[10:12] = np.nan
    smooth = model.denoise(seen, noise=0.01 * Y.std(), num_samples=40)
    assert smooth.time.equals(seen.index)
    assert np.abs(smooth.mean.numpy() - Y[70:100]).mean() < 0.7 * np.abs(Y - Y.mean(0)).mean()


def test_a_gp_learns_the_region_that_the_new_rows_show():
    y = solved(van_der_pol, [0.01, 0], 0.2 * np.arange(160))
    model = quick_gp().fit(y[:40])
    before = uq.score(model.forecast(20, y[:80]), y[80:100])["rmse"]
    assert uq.score(model.update(y[40:80]).forecast(20), y[80:100])["rmse"] < before / 3


@pytest.mark.parametrize("make", [lambda: uq.DMD(intercept=True), lambda: uq.Pool([uq.DMD(intercept=True), uq.AR1()])])
def test_the_intervals_follow_a_noise_that_has_grown(make):
    y = autoregression(500) * np.where(np.arange(500) < 200, 1, 4)[:, None]
    model = make().fit(y[:200])

    def scores():
        made = model.forecast_many(1, [y[:t] for t in range(300, 500, 2)], num_samples=200)
        return pd.DataFrame(
            [uq.score(each, y[t : t + 1]) for t, each in zip(range(300, 500, 2), made, strict=True)]
        ).mean()

    assert scores()["coverage"] < 0.7
    with pytest.warns(uq.UQWarning, match="fresh fit is due.*errors"):
        model.update(y[200:300])
    after = scores()
    assert after["coverage"] > 0.88
    assert after["interval_length"] < 1.5 * (2 * 1.96 * 0.4)
    assert "fresh fit is due" in model.summary()


@pytest.mark.filterwarnings("ignore:A fresh fit is due")
def test_a_pools_weight_moves_to_the_member_that_now_does_better(rng):
    y = np.concatenate([rng.normal(size=150), 1.4 * np.sin(0.9 * np.arange(450)) + 0.1 * rng.normal(size=450)])
    model = uq.Pool({"short": uq.AR1(), "long": uq.HODMD(2, rank=2)}).fit(y[:150])
    before = model.choices["members"]["long"]
    for start in range(150, 600, 30):
        model.update(y[start : start + 30])
    assert model.choices["members"]["long"] > before + 0.15


def test_stamps_that_are_skipped_are_gaps_and_rows_without_stamps_follow():
    model = quick_gp().fit(DATED[:60]).update(DATED[63:65])
    torch.testing.assert_close(model.forecast(1).plug_in, model.forecast(1, DATED[:65]).plug_in)
    assert model.update(Y[65:68]).forecast(1).time[0] == DATED.index[68]


@pytest.mark.parametrize("freq", ["MS", "ME", "B", "h", "W"])
def test_a_calendar_goes_on_row_by_row(freq):
    table = DATED[:45].set_axis(pd.date_range("2020-01-01", periods=45, freq=freq))
    model = uq.DMD(calibrate=False).fit(table[:40]).update(table[40:41]).update(Y[41:42]).update(table[42:44])
    assert model.forecast(1).time[0] == table.index[44]


def test_uneven_stamps_keep_their_steps(rng):
    times = np.cumsum(rng.uniform(0.05, 0.25, 130))
    table = pd.DataFrame(noisy(solved(van_der_pol, [2, 0], times), 0.01), pd.Index(times, name="time"))
    model = uq.EquationForecaster(calibrate=False).fit(table.iloc[:100])
    model.update(table.iloc[100:101]).update(table.iloc[101:120])
    assert uq.score(model.forecast_at(times[120:]), table.iloc[120:])["rmse"] < 0.05
    np.testing.assert_allclose(model.denoise(table).time, times)


def test_only_the_ids_that_are_given_move_on():
    model = uq.DMD().fit({"a": DATED[:50], "b": DATED[100:150]}).update({"b": DATED[150:170]})
    assert [each.time[0] for each in model.forecast(1).values()] == [DATED.index[50], DATED.index[170]]
    with pytest.raises(uq.InputError, match="ids"):
        model.update({"c": DATED[170:]})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (DATED[55:65], "overlap"),
        (DATED[10:20], "overlap"),
        (DATED.iloc[[61, 60, 60]], "order|repeat|twice"),
        (DATED[60:65].shift(7, "h"), "whole number"),
        (Y[60:65, :2], "wrong width"),
        (np.full((3, 3), np.inf), "infinit"),
        ([Y[60:65], Y[65:70]], "several"),
    ],
)
def test_a_failed_update_leaves_the_model_as_it_was(rows, message):
    model = uq.DMD().fit(DATED[:60])
    before = model.forecast(2)
    with pytest.raises(uq.InputError, match=message):
        model.update(rows)
    assert torch.equal(model.forecast(2).samples, before.samples)
    assert model.forecast(2).time.equals(before.time)


def test_a_driven_model_asks_for_its_inputs():
    model = uq.DMD().fit(Y[:60, :2], controls=Y[:60, 2:])
    for call in (model.update, model.denoise):
        with pytest.raises(uq.InputError, match="fitted with inputs"):
            call(Y[60:70, :2])


@pytest.mark.filterwarnings("ignore:A fresh fit is due")
def test_the_file_stays_bounded(tmp_path):
    y = autoregression(1500)
    model = quick_gp().fit(y[:100])
    model.save(tmp_path / "first")
    for start in range(100, 1500, 200):
        model.update(y[start : start + 200])
    model.save(tmp_path / "last")
    assert (tmp_path / "last").stat().st_size < 2 * (tmp_path / "first").stat().st_size


@pytest.mark.parametrize("path", sorted(FILES.glob("format_[12]/[ad][um][td]*.safetensors")), ids=str)
def test_a_released_model_moves_on_and_says_that_it_cannot_learn(path):
    model = uq.load(path)
    later = model.forecast(21).time[-1]
    with pytest.warns(uq.UQWarning, match="earlier release"):
        assert model.update(Y[30:50]).forecast(1).time[0] == later


def test_the_command_replaces_the_file_only_if_all_is_well(tmp_path):
    path, new = tmp_path / "model", tmp_path / "new.csv"
    uq.DMD().fit(DATED[:60]).save(path)
    DATED[60:70].to_csv(new, index_label="date")
    assert main(["update", str(path), str(new)]) == 0
    saved = path.read_bytes()
    assert uq.load(path).forecast(1).time[0] == DATED.index[70]
    assert main(["update", str(path), str(new)]) == 2
    assert path.read_bytes() == saved


def test_a_backtest_that_updates_a_linear_model_is_one_that_refits_it():
    model = uq.DMD(3, calibrate=False)
    updated, refitted = (uq.backtest(model, DATED, 3, origins=4, **{how: True}) for how in ("update", "refit"))
    pd.testing.assert_series_equal(updated.scores.loc["DMD"], refitted.scores.loc["DMD"])


@pytest.mark.filterwarnings("ignore:Noise in the snapshots")
def test_the_end_of_the_training_rows_is_examined(rng):
    y = autoregression(620)[20:]  # its first rows are a transient
    y[-7:] += 10 * rng.normal(size=(7, 3))
    with pytest.warns(uq.UQWarning, match="no longer resembles"):
        uq.DMD().fit(y).forecast(2)


@pytest.mark.filterwarnings("ignore:A fresh fit is due")
def test_your_own_equations_update_and_denoise(rng):
    x = 3 * np.exp(-0.05 * np.arange(50))
    y = x + 0.05 * rng.normal(size=50)
    priors = {"rate": LogNormal(-2.0, 1.0)}
    model = uq.PhysicsForecaster(lambda x, u, p: -p["rate"][..., None] * x, priors, discrepancy=None, calibrate=False)
    before = model.fit(y[:15]).sample_posterior(500)["rate"]
    after = model.update(y[15:30]).sample_posterior(500)["rate"]
    assert after.std() < 0.8 * before.std()
    assert abs(after.mean() - 0.05) < 3 * after.std()
    assert uq.score(model.denoise(y), x)["rmse"] < 0.025
    assert abs(model.sample_posterior(500)["initial"].mean() - 3) < 0.1
    assert model.diagnostics["method"] == "laplace"

    later = model.update(y[30:]).sample_posterior(500)
    assert "initial" not in later
    assert abs(later["rate"].mean() - 0.05) < 3 * later["rate"].std()
    assert "rate" in model.summary()
    with pytest.raises(uq.InputError, match="first rows"):
        model.model()


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, list])
def test_one_plain_row_is_a_table_of_one(form):
    y, u = autoregression(61), white_noise(61, 2)
    plain = uq.DMD().fit(y[:60], controls=u[:60]).update(form(y[60]), form(u[60]))
    table = uq.DMD().fit(y[:60], controls=u[:60]).update(y[60:], u[60:])
    assert torch.equal(plain.forecast(1, controls=u[60:]).mean, table.forecast(1, controls=u[60:]).mean)
    assert uq.AR1().fit(y[:60, 0]).update(y[60, 0]).choices["rows since the fit"] == 1
    assert uq.AR1().fit(y[:50, 0]).update(y[50:53, 0]).choices["rows since the fit"] == 3


def test_a_row_of_a_table_keeps_its_stamp_and_a_few_rows_may_skip_steps():
    y = pd.DataFrame(autoregression(70), pd.date_range("2024-01-01", periods=70), ["a", "b", "c"])
    model = uq.DMD().fit(y[:60]).update(y.iloc[61][["c", "a", "b"]])
    assert model.forecast(1).time[0] == y.index[62]
    np.testing.assert_allclose(model.fit_record.past[-1], y.iloc[61])
    assert model.update(y.iloc[[63, 65]]).forecast(1).time[0] == y.index[66]
    with pytest.raises(uq.InputError, match="time steps differ"):
        uq.DMD().fit(y[:50]).update(y[50::2])


@pytest.mark.parametrize("piece", [1, 40])
def test_a_spike_is_dropped_and_a_jump_is_kept(piece):
    def updated(y, **options):
        model = uq.DMD(intercept=True).fit(y[:200])
        for start in range(200, 240, piece):
            model.update(y[start : start + piece], **options)
        return model

    clean = autoregression(240)
    spiked, jumped = clean.copy(), clean + 30 * (np.arange(240) >= 220)[:, None]
    spiked[220, 1] = 30
    with pytest.warns(uq.UQWarning, match="1 value.* bad readings"):
        np.testing.assert_allclose(updated(spiked).eigenvalues, updated(clean).eigenvalues, atol=0.03)
    with collecting() as messages:
        assert updated(spiked, outliers=None).fit_record.recent.states[220, 1] == 30
        assert not updated(jumped).fit_record.recent.states.isnan().any()
    assert not any("bad readings" in message for message in messages)


def test_a_model_says_when_dead_sensors_leave_it_nothing_to_learn_from():
    y = autoregression(400)
    y[50:, 0] = np.nan
    model = uq.DMD().fit(y[:50])
    with collecting() as messages:
        after = copy.deepcopy(model).update(y[50:])
    assert any("sensors were off" in message for message in messages)
    assert torch.equal(after.eigenvalues, model.eigenvalues)


def test_an_update_reaches_a_candidate_of_the_users():
    class Average(uq.Candidate):
        def fit(self, data, parent):
            return Affine(0.0, 1.0, float(data.states.mean()))

    class Mine(uq.AutoForecaster):
        def candidates(self, data, leads):
            return [Average()]

    y = white_noise(190) + (np.arange(190) >= 100)
    model = Mine(effort="quick").fit(y[:100]).update(y[100:])
    assert [part.offset for part in model.modules() if isinstance(part, Affine)] == [pytest.approx(y.mean())]


def test_a_sampler_behind_pod_keeps_all_its_draws():
    y = autoregression(80) @ white_noise(3, 5)
    inner = uq.BayesianDMD(prior="horseshoe", num_draws=300, warmup=30, calibrate=False)
    with collecting():
        f = uq.PODForecaster(inner, 2).fit(y[:60]).update(y[60:]).sample_dynamics(300)
    assert len(f(f.start())[:, 0, 0].unique()) > 150


def test_a_large_series_is_not_screened_by_the_small_ones_beside_it():
    series = {key: size * white_noise(1300, seed=key) for key, size in enumerate((100, 1))}
    model = uq.AR1().fit({key: y[:1200] for key, y in series.items()})
    assert not model.update({key: y[1200:] for key, y in series.items()}).fit_record.recent.states.isnan().any()


def test_three_stamped_readings_are_not_taken_for_one_row_of_three_columns():
    y = pd.DataFrame(autoregression(63), pd.date_range("2024-01-01", periods=63))
    with pytest.raises(uq.InputError, match="wrong width"):
        uq.DMD().fit(y[:60]).update(y[0][60:])
