from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Buffer

LANES: int

def cut(
    data: Buffer, shortest: int, longest: int, gear: NDArray[np.uint32], below: int
) -> list[int]: ...
def digests(
    data: Buffer, spans: Sequence[tuple[int, int]], size: int, lanes: int = ...
) -> bytes: ...
