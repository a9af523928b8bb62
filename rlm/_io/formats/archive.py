"""Zip archives: a workbook, NumPy's arrays, or one table among other files."""

import io
import re
import zipfile

from rlm._io.limits import require_modest_expansion
from rlm._storage.files import DAMAGE

_NO_TABLE = re.compile(
    r"(.*/)?(\.(?!\.?/)|__MACOSX/).*|.*\.(pdf|md|html?|docx?|rtf|xml|png|jpe?g|py|r|do|names|cff|bib)",
    re.IGNORECASE,
)
_ASIDES = [
    re.compile(x, re.IGNORECASE)
    for x in (
        r"(.*/)?(read.?me|licen[cs]e|citation)(\.txt)?",
        r"(.*/)?(read.?me|licen[cs]e|metadata|citation|notes?\.|codebook)[^/]*",
        r"(.*/)?metadata/.*",
        r".*\.(txt|json)",
    )
]
"""Files that seldom hold the data, the least likely first."""


def opened(data: bytes) -> str | tuple[str, bytes]:
    """ "workbook", "npz", or the name and content of the one file that may hold data."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_modest_expansion(len(data), sum(x.file_size for x in archive.infolist()))
            names = [x.filename for x in archive.infolist() if not x.is_dir()]
            if {"[Content_Types].xml", "content.xml"} & set(names):
                return "workbook"
            if any(x.endswith(".npy") for x in names):
                return "npz"
            files = [x for x in names if not _NO_TABLE.fullmatch(x)]
            for aside in _ASIDES:
                files = [x for x in files if not aside.fullmatch(x)] or files
            if len(files) != 1:
                raise ValueError(
                    f"it is a zip archive of {', '.join(files or names)[:300] or 'nothing'}, and "
                    "not of one table; unpack it, and name the file to read"
                )
            return files[0], archive.read(files[0])
    except DAMAGE as error:
        raise ValueError(f"it is cut off, damaged or encrypted ({error})") from None
