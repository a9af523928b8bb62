from rlm._typing import Floats, Integers

def product(
    starts: Integers,
    indices: Integers,
    values: Floats,
    other_starts: Integers,
    other_indices: Integers,
    other_values: Floats,
    columns: int,
) -> tuple[Floats, Integers, Integers]: ...
def column_squares(indices: Integers, values: Floats, columns: int) -> Floats: ...
def absolute_form(
    starts: Integers, indices: Integers, values: Floats, left: Floats, right: Floats
) -> float: ...
def rows_by_group(
    starts: Integers, indices: Integers, groups: Integers, count: int
) -> tuple[Integers, Integers]: ...
