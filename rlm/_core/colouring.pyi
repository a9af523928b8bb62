from rlm._typing import Integers

def column_groups(
    column_starts: Integers, rows: Integers, row_starts: Integers, columns: Integers
) -> Integers: ...
