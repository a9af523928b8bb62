"""NIST's nonlinear regression problems, with each model read from its file."""

import ast
import re
from typing import NamedTuple

import numpy as np

SIGNS = {ast.Add: "+", ast.Sub: "-"}


class Problem(NamedTuple):
    name: str
    residual: object
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray
    targets: np.ndarray

    def model(self, _, *b):
        """As `curve_fit` takes it."""
        return self.residual(np.array(b)) + self.targets


class Rewriter(ast.NodeTransformer):
    """Writes a formula in another way, at random. Only its rounding changes."""

    def __init__(self, rng):
        self.rng = rng

    def one_of(self, node, forms, **parts):
        text = self.rng.choice([ast.unparse(node), *forms])
        parts = {name: f"({ast.unparse(part)})" for name, part in parts.items()}
        return ast.parse(text.format(**parts), mode="eval").body

    def visit_BinOp(self, node):
        self.generic_visit(node)
        left, right = node.left, node.right
        parts, forms = {"a": left, "b": right}, []
        match node.op:
            case ast.Add():
                forms = ["{b} + {a}"]
            case ast.Sub():
                forms = ["-{b} + {a}"]
            case ast.Mult():
                forms = ["{b} * {a}"]
            case ast.Div():
                forms = ["{a} * (1 / {b})", "{a} * {b} ** -1.0"]
            case ast.Pow() if isinstance(right, ast.Constant) and right.value in (2, 3):
                forms = [" * ".join(["{a}"] * right.value)]
            case ast.Pow():
                forms = ["1 / {a} ** -(1.0 * {b})"]
        match node:
            case ast.BinOp(ast.BinOp(c, ast.Add() | ast.Sub() as op, d), ast.Add() | ast.Sub()):
                forms.append(f"{{c}} + ({SIGNS[type(op)]}{{d}} {SIGNS[type(node.op)]} {{b}})")
                parts |= {"c": c, "d": d}
            case ast.BinOp(_, ast.Mult(), ast.BinOp(c, ast.Add() | ast.Sub() as op, d)):
                forms.append(f"{{a}} * {{c}} {SIGNS[type(op)]} {{a}} * {{d}}")
                parts |= {"c": c, "d": d}
        return self.one_of(node, forms, **parts)

    def visit_Call(self, node):
        node = self.generic_visit(node)
        forms = ["1 / exp(-{a})", "exp({a} / 2) ** 2"] if node.func.id == "exp" else []
        return self.one_of(node, forms, a=node.args[0])


def read(path, rng=None):
    """With `rng`, the model is in an algebraically equal form."""
    text = path.read_text("latin-1")
    left, right = re.search(r"^\s*(y|log\[y\])\s+=(.*?)\+\s+e\s", text, re.M | re.S).groups()
    formula = f"({' '.join(right.split())}) - {left}".translate(str.maketrans("[]", "()"))
    formula = re.sub(r"b(\d)", lambda match: f"b[{int(match[1]) - 1}]", formula)
    # Roszman1's certified values are for the angle's branch between π/2 and π.
    formula = formula.replace("arctan(b[2]/", "arctan2(b[2],")
    if rng is not None:
        formula = ast.unparse(Rewriter(rng).visit(ast.parse(formula)))
    table = np.loadtxt(re.findall(r"^\s*b\d\s*=(.*)", text, re.M))
    heading, *lines = text[text.rindex("Data:") :].splitlines()
    names = dict(zip(heading.split()[1:], np.loadtxt(lines).T.copy(), strict=True))
    names |= {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan2", "pi")}
    residual = eval(f"lambda b: {formula}", names)
    targets = names["y"] if left == "y" else np.log(names["y"])
    return Problem(path.stem, residual, table[:, :2].T, table[:, 2], table[:, 3], targets)


def moved(start, share, rng):
    return start * rng.uniform(1 - share, 1 + share, start.shape)


def problems(data, rng=None):
    return [read(path, rng) for path in sorted((data / "nist").glob("*.dat"))]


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
