from rlm._typing import Flags, Floats

def contract(
    values: Floats | None,
    mask: Flags | None,
    model_left: Floats,
    model_right: Floats,
    left: Floats,
    right: Floats,
    threads: int,
) -> tuple[float, Floats, Floats]: ...
