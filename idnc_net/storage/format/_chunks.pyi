from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Buffer

LANES: int

def cut(
    data: Buffer, shortest: int, longest: int, gear: NDArray[np.uint32], below: int
) -> list[int]: ...
def digests(
    parts: Sequence[Buffer], lengths: Sequence[int], size: int, lanes: int = ...
) -> bytes: ...
