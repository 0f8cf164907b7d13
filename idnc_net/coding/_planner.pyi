from idnc_net.coding.state import State

def plan(
    state: State, limit: int, max_packets: int, norm: float, tabu: tuple[int, ...] | None = None
) -> list[list[int]]: ...
