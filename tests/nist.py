"""NIST's nonlinear regression problems, with each model read from its file."""

import re
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    name: str
    residual: object
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray


def read(path):
    text = path.read_text("latin-1")
    left, right = re.search(r"^\s*(y|log\[y\])\s+=(.*?)\+\s+e\s", text, re.M | re.S).groups()
    formula = f"({' '.join(right.split())}) - {left}".translate(str.maketrans("[]", "()"))
    formula = re.sub(r"b(\d)", lambda match: f"b[{int(match[1]) - 1}]", formula)
    # Roszman1's certified values are for the angle's branch between π/2 and π.
    formula = formula.replace("arctan(b[2]/", "arctan2(b[2],")
    table = np.loadtxt(re.findall(r"^\s*b\d\s*=(.*)", text, re.M))
    heading, *lines = text[text.rindex("Data:") :].splitlines()
    names = dict(zip(heading.split()[1:], np.loadtxt(lines).T.copy(), strict=True))
    names |= {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan2", "pi")}
    residual = eval(f"lambda b: {formula}", names)
    return Problem(path.stem, residual, table[:, :2].T, table[:, 2], table[:, 3])


def problems(data):
    return [read(path) for path in sorted((data / "nist").glob("*.dat"))]


def digits(found, certified):
    """Those that agree in the worst parameter."""
    return -np.log10(max(np.max(np.abs(found / certified - 1)), 1e-16))


def binding(problem, start, rng):
    """Bounds that stop a third of the parameters short of their certified values."""
    count = len(start)
    chosen = rng.permutation(count) < max(1, count // 3)
    stops = start + rng.uniform(0.5, 0.95, count) * (problem.certified - start)
    rising = problem.certified > start
    return np.where(chosen & ~rising, stops, -np.inf), np.where(chosen & rising, stops, np.inf)
