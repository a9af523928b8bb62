from rlm._typing import Factor, Floats

def infer_lines(
    mean: Factor,
    moments: Factor,
    precisions: Floats,
    shift: Floats,
    frozen: int,
    line_weights: Floats | None,
    offset_means: Floats,
    threads: int,
) -> tuple[Factor, Floats, Floats]: ...
