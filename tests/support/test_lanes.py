import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from torchdyn_uq.support import lanes
from torchdyn_uq.support.compiling import in_place


@in_place
def tanh_of(values):
    x = lanes.as_lanes(values)
    for block in range(len(x)):
        x[block, 0] = lanes.tanh(x[block, 0])


@given(st.lists(st.floats(allow_subnormal=False).filter(lambda x: not 0 < abs(x) < 1e-290), min_size=1, max_size=20))
def test_lanes_hold_any_number_of_cases_and_their_tanh_is_numpys(values):
    x = np.array([values])
    blocks = lanes.in_lanes(x)
    tanh_of(blocks)
    np.testing.assert_allclose(lanes.from_lanes(blocks, len(values)), np.tanh(x), rtol=1e-14)
