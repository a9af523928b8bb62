from rlm._typing import Factor, Floats

class Gauge:
    def __init__(self, basis: Factor, direct: Floats, mirrored: Floats) -> None: ...
