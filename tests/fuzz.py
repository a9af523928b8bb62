"""Mutates valid files, and feeds them to our readers: python tests/fuzz.py SECONDS [FIRST_SEED]

A reader may answer with its result or a ValueError, within 5 s and 1 GiB. Anything else is a
finding: its target and seed are printed, and belong in tests/io/test_fuzz.py.

`python tests/fuzz.py flips` flips each bit of each saved file in turn. That is 1.3 million flips,
and takes about five minutes on one core.
"""

import ast
import faulthandler
import gzip
import importlib.util
import io
import itertools
import json
import os
import pickle
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse

import rlm
from rlm._bench.results import Results
from rlm._bench.summary import table
from rlm._io import reader, source
from rlm._io.tensors import read_tensor
from rlm._storage import archive
from rlm._storage.files import read_npz

FILES = Path(__file__).parent / "files"
TOKENS = (
    b'" , ; \t \n \r \r\n \0 - . e999 nan inf NA 0 -1 1e-400 99999999999999999999 4294967296 \xff '
    b'\xc3\xa9 [ ] { } null true [] {} "" ( ) \' |O <U9 >f8 :: # %'
).split(b" ")
LIES = [0, -1, 2, 10**5, 10**9, 2**31, 10**18, 10**30, 1e300, 1e-300, np.nan, np.inf, None, True]
LIES += ["", "x", "U100000", "1e2000000", [], {}, [10**9] * 2, [[]], {"fraction": "1e2000000"}]


def written(write, *arguments, **named):
    write(file := io.BytesIO(), *arguments, **named)
    return file.getvalue()


def in_blocks(path):
    """Through the compiled scanner, as a large file would be."""
    with mock.patch.object(reader, "_LARGE", 0), mock.patch.object(source, "BLOCK", 2500):
        return rlm.read(path)


def used(path):
    result = rlm.load(path)
    repr(result)
    if isinstance(result, rlm.Posterior):
        result.to_dense()
        result.std(result.row_ids[:1], result.col_ids[:1])
    elif isinstance(result, rlm.LowRankModel):
        result.predict(result.row_ids[:1], result.col_ids[:1])
    elif isinstance(result, rlm.SeriesModel):
        result.std(result.row_ids[:1], result.col_ids[:1])
        result.forecast(2).to_dense()
    else:
        result.to_dense()


@cache
def targets():
    rng, tensor = np.random.default_rng(0), np.arange(24.0).reshape(2, 3, 4)
    rows, cols, values = np.arange(600) // 9, np.arange(600) % 9, rng.integers(50, size=600) / 4
    long = "user,item,rating\n" + "".join(map('u{},"{}",{}\n'.format, rows, cols, values))
    wide = "Title\n\nname;a;b;c\n" + "".join(f"r{i};{i},5;;{i * i}\n" for i in range(8))
    sparse = scipy.sparse.csr_array((values[:40], (rows[:40], cols[:40])))
    records = np.rec.fromarrays([rows[:9], cols[:9], values[:9]])
    found = {
        "long text": (rlm.read, long[:400].rpartition("\n")[0].encode()),
        "scanned text": (in_blocks, long.encode()),
        "wide text": (rlm.read, wide.encode()),
        "scanned wide text": (
            in_blocks,
            (wide + "".join(f"s{i};1,{i};NA;\n" for i in range(300)) + "Note: x").encode(),
        ),
        "aligned text": (
            rlm.read,
            b"Title\n  n    a    b\n       m\n"
            + b"".join(b" %2d  1.%d  ---  %s\n" % (i, i, b"late" * (i > 5)) for i in range(8)),
        ),
        "gzip": (rlm.read, gzip.compress(wide.encode(), mtime=0)),
        "mtx": (rlm.read, written(scipy.io.mmwrite, sparse)),
        "npy": (rlm.read, written(np.save, tensor[0])),
        "records": (rlm.read, written(np.save, records)),
        "sparse npz": (rlm.read, written(scipy.sparse.save_npz, sparse)),
        "triplet npz": (
            rlm.read,
            written(np.savez, rows=rows[:9], cols=cols[:9], values=values[:9], shape=[3, 9]),
        ),
        "tns": (read_tensor, b"# cells\n1 1 1 2.5\n2 1 3 -1\n2 2 2 1e3\n"),
        "mat": (read_tensor, written(scipy.io.savemat, {"s": {"data": tensor, "note": "x"}})),
        "matrix mat": (rlm.read, written(scipy.io.savemat, {"s": sparse})),
        "level 4 mat": (rlm.read, written(scipy.io.savemat, {"s": sparse}, format="4")),
        "streamed json lines": (
            in_blocks,
            "".join(
                map('{{"user": "u{}", "item": {}, "x": {}}}\n'.format, rows, cols, values)
            ).encode(),
        ),
        "json lines": (
            rlm.read,
            "".join(
                map('{{"user": {}, "item": {}, "x": {}}}\n'.format, rows[:20], cols, values)
            ).encode(),
        ),
        "decorated": (
            rlm.read,
            (
                ",a,a,b\nn,2001,2002,2001\n"
                + "".join(f'r{i},{i}.5%,"$1,{i}00",<{i} p\n' for i in range(8))
                + "\nNote: x"
            ).encode(),
        ),
        "bench": (lambda path: table(Results.load(path)), (FILES / "bench-v1.json").read_bytes()),
        **{path.name: (used, path.read_bytes()) for path in sorted(FILES.glob("*.rlm"))},
    }
    if not importlib.util.find_spec("pandas"):  # whose periods are among its ids
        del found["completion-v2-ids.rlm"]
    if all(map(importlib.util.find_spec, ("pandas", "pyarrow", "openpyxl"))):
        import pandas as pd

        frame = pd.DataFrame({"user": rows, "item": cols.astype(str), "rating": values})[:30]
        found["parquet"] = rlm.read, written(frame.to_parquet)
        found["xlsx"] = rlm.read, written(frame.to_excel, index=False)
        found["wide parquet"] = (
            rlm.read,
            written(pd.DataFrame(tensor[0], range(3, 6), [*"abcd"]).to_parquet),
        )
        if importlib.util.find_spec("xlwt"):
            from samples import xls

            found["xls"] = rlm.read, xls(frame)
            found["ods"] = rlm.read, written(frame.to_excel, index=False, engine="odf")
    return found


def with_header(data, change):
    """A saved file, after `change` has altered its header in place."""
    with np.load(io.BytesIO(data)) as saved:
        arrays = dict(saved)
    change(header := json.loads(arrays["header"].tobytes()))
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    return written(np.savez, **arrays)


def tell_a_lie(header, rng):
    """Replaces one value, at any depth."""
    holder, key = header, rng.choice(list(header))
    while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.9:
        holder = holder[key]
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
    holder[key] = rng.choice(LIES)


def mutated(data, rng):
    if b"header.npy" in data[-200:] and rng.random() < 0.6:
        return with_header(data, lambda header: tell_a_lie(header, rng))
    if data.startswith(b"PK") and rng.random() < 0.85:  # inside the archive, past its checksums
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(file := io.BytesIO(), "w") as new,
        ):
            names = old.namelist()
            victim = (
                "header.npy" if "header.npy" in names and rng.random() < 0.5 else rng.choice(names)
            )
            for name in names:
                new.writestr(
                    name, mutated(old.read(name), rng) if name == victim else old.read(name)
                )
        return file.getvalue()
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(data) + 1)
        stop, kind = start + rng.choice([0, 1, 1, 4, 30]), rng.randrange(5)
        words = list(re.finditer(rb'"\w+"|-?\d[\d.e-]*|true|false|null', data))
        if kind < 2 and words:
            start, stop = rng.choice(words).span()
        new = (
            rng.randbytes(stop - start)
            if kind == 2
            else data[start:stop] * 3
            if kind == 3
            else rng.choice(TOKENS)
        )
        # Spaces keep the length, which headers state.
        data = data[:start] + new.ljust((stop - start) * rng.randrange(2)) + data[stop:]
    return data


def attempt(name, seed, folder):
    """Whether the file was accepted."""
    read, data = targets()[name]
    (path := Path(folder) / "case").write_bytes(mutated(data, random.Random(seed)))
    try:
        with warnings.catch_warnings(action="ignore"):
            read(path)
    except ValueError:
        return False
    return True


def flipped(data, bit):
    result = bytearray(data)
    result[bit // 8] ^= 1 << bit % 8
    return result


def load_from_memory(content):
    def opened(path, mode):
        return io.BytesIO(content)

    with mock.patch.object(archive, "open", opened, create=True):
        return rlm.load("case")


def harmful_flips(data, bits, folder=None):
    """Those of the `bits` with which the saved file loads, but as something else.

    Without a `folder`, the file stays in memory.
    """

    def loaded(content):
        if folder is None:
            return pickle.dumps(load_from_memory(content))
        (path := Path(folder) / "case").write_bytes(content)
        return pickle.dumps(rlm.load(path))

    expected, harmful = loaded(data), []
    for bit in bits:
        with suppress(ValueError):
            if loaded(flipped(data, bit)) != expected:
                harmful.append(bit)
    return harmful


def refused_in_their_member(data):
    """The bits whose flips are refused by reading just the member that has them.

    `rlm.load` reads every member with `read_npz`, so it would refuse them too. This spares
    reading the intact members again for each bit.
    """
    refused = set()
    with zipfile.ZipFile(io.BytesIO(data)) as whole:
        for member in whole.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                continue
            content = whole.read(member)
            with zipfile.ZipFile(file := io.BytesIO(), "w") as part:
                part.writestr(member.filename, content)
            alone = file.getvalue()
            read_npz(io.BytesIO(alone))  # a refusal says nothing unless the intact member is read
            start = 8 * data.index(content, member.header_offset)
            shift = 8 * alone.index(content) - start
            for bit in range(start, start + 8 * len(content)):
                try:
                    read_npz(io.BytesIO(flipped(alone, bit + shift)))
                except ValueError:
                    refused.add(bit)
    return refused


def flip_all():
    findings = 0
    # NumPy parses each array's header as Python, and they are nearly always the same few texts.
    with mock.patch.object(ast, "literal_eval", cache(ast.literal_eval)):
        for path in sorted(FILES.glob("*.rlm")):
            data = path.read_bytes()
            bits = range(8 * len(data))
            refused = refused_in_their_member(data)
            harmful = harmful_flips(data, [x for x in bits if x not in refused])
            print(
                f"{path.name}: {len(harmful)} of {len(bits):,} flips are harmful",
                *harmful[:9],
                flush=True,
            )
            findings += len(harmful)
    return bool(findings)


def cap_memory():
    """At 1 GiB more than now, once each reader has loaded what it needs."""
    if sys.platform != "linux" or "ASAN_OPTIONS" in os.environ:
        return
    import resource

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for read, intact in targets().values():
            (path := Path(folder) / "intact").write_bytes(intact)
            read(path)
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, resource.RLIM_INFINITY))


def main(seconds, first=0):
    if seconds == "flips":
        return flip_all()
    cap_memory()
    deadline, findings, count = time.monotonic() + float(seconds), set(), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(
            lambda _: time.monotonic() < deadline, itertools.count(int(first))
        ):
            for name in targets():
                print(f"\r{name:20} {seed}", end="", file=sys.stderr)
                faulthandler.dump_traceback_later(5, exit=True)
                try:
                    attempt(name, seed, folder)
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1]
                    if (key := (type(error), place.filename, place.lineno)) not in findings:
                        print(f"\n{name!r}, {seed}: {error!r:.150} in {place.name}")
                    findings.add(key)
                count += 1
    print(f"\n{count:,} files, {len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    faulthandler.enable()
    sys.exit(main(*sys.argv[1:]))
