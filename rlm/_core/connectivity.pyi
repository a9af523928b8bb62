from rlm._core.pattern import Pattern
from rlm._typing import Integers

def column_roots(by_row: Pattern, by_col: Pattern) -> Integers: ...
