"""Whether the columns of a table are sites along a line."""

import torch

from ...data.trajectories import Trajectories, thin_to
from ...gp.regression import affine_fit
from ...support.errors import NumericalError

#: With fewer columns than this, no rule is sought.
FEWEST_SITES = 16
#: A site's neighbours are those within this many columns.
RADIUS = 2
#: They must leave no more than this share of the variance of the steps that the site's own value leaves.
UNEXPLAINED = 0.25
CASES = 20_000


def unexplained_by_neighbours(data: Trajectories) -> float:
    """Fit one rule for every column's step, with its neighbours and without. Return the ratio of their misfits."""
    rows = thin_to(data.origins(1), max(8, CASES // data.states.shape[1]))
    now = data.states[rows]
    patches = ((now - now.mean()) / now.std()).unfold(1, 2 * RADIUS + 1, 1).flatten(0, 1)
    steps = (data.states[rows + 1] - now)[:, RADIUS:-RADIUS].reshape(-1, 1)
    own = patches[:, RADIUS, None]
    local, alone = (affine_fit(torch.cat([x, own * x], 1), steps, 1e-12)[1].square().mean() for x in (patches, own))
    return float(local / alone)


def looks_like_sites(data: Trajectories) -> bool:
    """Say whether one rule of a column's neighbours explains most of its steps, wherever the column is."""
    layout = data.layout
    if layout.is_complex or layout.timed or layout.angles or layout.width < FEWEST_SITES or len(data.origins(1)) < 8:
        return False
    try:
        return unexplained_by_neighbours(data) < UNEXPLAINED
    except NumericalError:
        return False
