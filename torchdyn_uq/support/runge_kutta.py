"""The classical Runge-Kutta method, as compiled loops take it: one stage at a time."""

from numpy import ndarray

from .compiling import compiled

#: The Butcher tableau: each stage's share of the step, and how far along its slope the next stage is taken.
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
OFFSETS = (0.5, 0.5, 1.0, 0.0)


@compiled(inline="always")
def runge_kutta_stage(stage: int, dt: float, slope: ndarray, point: ndarray, start: ndarray, end: ndarray) -> None:
    """Take in the slope at one stage of `integrate.rk4`, and move `point` to where the next slope is wanted.

    `start` and `end` carry the step's first state, and its last one so far, from stage to stage.
    """
    phase = stage % 4
    for k in range(len(slope)):
        if phase == 0:
            start[k] = end[k] = point[k]
        end[k] += WEIGHTS[phase] * dt * slope[k]
        point[k] = end[k] if phase == 3 else start[k] + OFFSETS[phase] * dt * slope[k]
