import torchdyn_uq as uq
from tests.helpers import mixed_waves, quick_gp


def test_a_gp_in_pod_coordinates_forecasts_a_field(rng):
    field = mixed_waves(110, 30, 0.05, rng).reshape(110, 5, 6)
    forecast = uq.PODForecaster(quick_gp(), 4).fit(uq.Dataset(field[:100])).forecast(10)
    assert forecast.samples.shape == (100, 10, 5, 6)
    assert uq.score(forecast, field[100:])["rmse"] < 0.1
    assert uq.score(forecast, field[100:])["coverage"] > 0.88
    assert uq.score(forecast, field[100:])["interval_length"] < 0.6
