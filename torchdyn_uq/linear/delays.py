"""How long inputs take to act, as a linear model sees it."""

import math

import torch

from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories, moments, nonzero, thin_to

LONGEST = 64
SPANS = (1, 2, 3, 5, 8)


def input_delay(data: Trajectories) -> tuple[int, int]:
    """The control lags and the dead time of the linear model with the best Bayesian information criterion."""
    longest = min(LONGEST, len(data) // 5, max(data.lengths) // 3)
    if longest < 2 or not data.controls.shape[1]:
        return 1, 0
    rows = thin_to(data.origins(longest, complete=False), 2000)
    states = thin_to(interpolate_gaps(data).states.mT, 8).mT
    states, controls = (
        (x - centre) / nonzero(scale) for x in (states, data.controls) for centre, scale in [moments(x)]
    )
    back = rows[:, None] - torch.arange(longest, device=rows.device)
    own = torch.nn.functional.pad(
        states[back[:, : max(1, min(4, len(rows) // (10 * states.shape[1])))]].flatten(1), (1, 0), value=1.0
    )
    both = torch.cat([states[rows + 1], controls[back].flatten(1)], 1)
    both = both - own @ (torch.linalg.pinv(own, rtol=1e-10) @ both)
    gram = both.mT @ both
    width = states.shape[1]
    each = controls.shape[1]
    best = (1, 0)
    least = math.inf
    for span in (span for span in SPANS if span <= longest and 4 * span * each <= len(rows)):
        index = torch.arange(width, len(gram), device=rows.device).unfold(0, span * each, each)
        cross = gram[index, :width]
        explained = (
            cross * (torch.linalg.pinv(gram[index[..., None], index[:, None]], hermitian=True, rtol=1e-10) @ cross)
        ).sum(1)
        errors = (gram.diagonal()[:width] - explained).clamp_min(1e-12 * len(rows))
        dead = torch.arange(len(index), device=rows.device)
        # Each dead time is a further chance to fit noise.
        scores = len(rows) * errors.log().sum(1) + span * each * width * math.log(len(rows)) + 4 * dead.log1p()
        if scores.min() < least:
            best = (int(scores.argmin()) + span, int(scores.argmin()))
            least = float(scores.min())
    return best
