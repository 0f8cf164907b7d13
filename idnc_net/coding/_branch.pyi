import numpy as np
from numpy.typing import NDArray

def heaviest_set(
    missing: NDArray[np.uint64],
    useful: NDArray[np.uint64],
    served: NDArray[np.uint64],
    weights: NDArray[np.int64],
    max_packets: int,
    budget: int,
) -> list[int] | None: ...
