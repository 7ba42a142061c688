"""Controls from anywhere, waiting to be judged."""

from dataclasses import dataclass

from ..numerics import Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """Controls, and whatever else their source knows.

    Attributes:
        controls: (K, m).
        states: (K+1, n), or (K, n) where the source leaves out the final state.
        times: (K+1,), or (K,) where the source leaves out the final time.
        control_rounding, state_rounding: (m,) and (n,), how far each column may be from the numbers
            that were meant because a file keeps few digits. None where nothing was rounded.
        time_rounding: the same for the times.
        reading: one line that says how a file was read. Empty for arrays and solutions.
    """

    controls: Array
    states: Array | None = None
    times: Array | None = None
    control_rounding: Array | None = None
    state_rounding: Array | None = None
    time_rounding: float = 0.0
    reading: str = ""
