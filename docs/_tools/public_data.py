"""The public data sets that the manual's examples read. docs/tutorials/data.md credits them."""

from pathlib import Path

# Each file's place in the folder of public data. An example opens it by its name alone.
FILES = [
    Path("clicks/retail-november.csv.gz"),
    Path("nist/Chwirut1.dat"),
    Path("ratings/jester-wide.csv.gz"),
    Path("series/air-quality.csv.gz"),
    Path("tables/penguins.csv"),
    Path("tensors/amino.npy"),
]


def files_read_by(code: str) -> list[Path]:
    return [file for file in FILES if file.name in code]
