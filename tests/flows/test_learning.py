import numpy as np
import torch

from torchdyn_uq.flows import learning
from torchdyn_uq.gp.vector_field import VectorField
from torchdyn_uq.inference import kalman


def test_the_uncertain_steps_complete_the_gradient_of_the_likelihood(rng):
    y = torch.tensor(rng.normal(size=(30, 2)))
    data = learning.Observations(y, y[:, :0], torch.arange(30) == 0)
    blank = VectorField.polynomial(y, y[:, :0], 1, 0)
    noise = torch.full((2, 2), 0.3).double()

    def filtered(vector):
        fit = learning.Estimate(blank.with_vector(vector), 0 * y, noise, torch.ones(6), torch.ones(0))
        steps = learning.linearised_steps(fit, data)
        observations = kalman.ObservationModel.of(0 * steps.offset, torch.eye(2).double(), noise[1])
        return fit, steps, observations, kalman.filter_all(steps, observations)

    vector = torch.tensor(0.3 * rng.normal(size=6))
    fit, steps, observations, run = filtered(vector)
    precision = learning.uncertainty(steps, observations, run).process.covariance
    gram = learning.uncertain_steps(fit, data, steps, run, precision)
    sides = [[filtered(vector + h * e)[3].updates.half_log_det().sum() for e in torch.eye(6)] for h in (1e-4, -1e-4)]
    np.testing.assert_allclose(gram[:-1, -1], np.subtract(*sides) / 2e-4, rtol=1e-4, atol=1e-6)
