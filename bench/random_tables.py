"""Random tables of many kinds with a known truth, and the error that a well-informed user gets."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import rlm

Array = np.ndarray
SIDES = {  # the range of the rows, and of the columns
    "tall": ((200, 900), (15, 60)),
    "wide": ((12, 60), (200, 700)),
    "tiny": ((8, 30), (5, 16)),
    "square": ((50, 200), (50, 200)),
    "narrow": ((100, 1500), (5, 12)),
}
NOISES = 1e-4, 1e-2, 0.1, 0.3, 1, 2


@dataclass
class Case:
    """It starts as a product of normal factors with even noise and gaps. A kind then alters it."""

    rng: np.random.Generator
    shape: tuple[int, int]
    label: str
    rank: int = field(init=False)

    def __post_init__(self) -> None:
        m, n = self.shape
        self.rank = int(self.rng.integers(1, max(2, min(9, min(m, n) // 4 + 1))))
        self.set_truth(self.normal(m, self.rank), self.normal(self.rank, n))
        self.noise = self.rng.choice(NOISES) * self.normal(m, n)
        free = self.rank * (m + n - self.rank) / (m * n)
        self.share = float(
            np.clip(self.rng.uniform(3, 12) * free, 0.05, self.rng.uniform(0.7, 0.9))
        )
        self.seen = self.rng.random(self.shape) < self.share
        self.units, self.origins = np.ones(n), np.zeros(n)

    def normal(self, *shape: int) -> Array:
        return self.rng.standard_normal(shape)

    def set_truth(self, left: Array, right: Array) -> None:
        self.truth = left @ right / np.std(left @ right)

    def observe(self, values: Array) -> None:
        self.noise = values - self.truth

    @property
    def table(self) -> Array:
        """What the user has."""
        return np.where(self.seen, self.truth + self.noise, np.nan) * self.units + self.origins

    def error(self, filled: Array) -> float:
        """From the truth, in the gaps, with the columns' units undone."""
        errors = (filled - self.origins) / self.units - self.truth
        return float(np.sqrt(np.mean(errors[~self.seen] ** 2)))

    def error_to_expect(self, filled: Array) -> float:
        """From the noisy values, in the user's units: what `validation_rmse` estimates."""
        errors = filled - ((self.truth + self.noise) * self.units + self.origins)
        return float(np.sqrt(np.mean(errors[~self.seen] ** 2)))


KINDS: dict[str, Callable[[Case], None]] = {"plain": lambda case: None}


def kind(alter: Callable[[Case], None]) -> None:
    KINDS[alter.__name__] = alter


@kind
def decaying(case: Case) -> None:
    most = min(*case.shape, 30)
    sizes = case.rng.choice([0.3, 0.6]) ** np.arange(most)
    case.set_truth(case.normal(case.shape[0], most) * sizes, case.normal(most, case.shape[1]))
    case.rank = 4


@kind
def reversed_item(case: Case) -> None:
    m, n = case.shape
    right = 0.3 * case.normal(case.rank, n)
    right[0] = case.rng.uniform(1, 2, n)
    right[0, case.rng.integers(n)] *= -1
    case.set_truth(case.normal(m, case.rank), right)


@kind
def questionnaire(case: Case) -> None:
    case.truth = np.clip(3 + case.truth + 0.4 * case.normal(case.shape[1]), 1, 5)
    case.observe(np.clip(np.round(case.truth + 0.7 * case.normal(*case.shape)), 1, 5))


@kind
def clusters(case: Case) -> None:
    groups = case.rng.integers(case.rank + 1, size=case.shape[0])
    case.rank += 1
    case.set_truth(np.eye(case.rank)[groups], case.normal(case.rank, case.shape[1]))


@kind
def smooth_curves(case: Case) -> None:
    places = np.linspace(0, 1, case.shape[1])
    peaks = np.exp(-(((places - case.rng.random((case.rank, 1))) / 0.25) ** 2))
    case.set_truth(case.rng.gamma(2, size=(case.shape[0], case.rank)), peaks)


@kind
def offsets(case: Case) -> None:
    case.truth += 10 + 3 * case.normal(case.shape[0], 1) + 3 * case.normal(case.shape[1])


@kind
def far_offset(case: Case) -> None:
    case.truth += case.rng.choice([1e3, 1e6])


@kind
def column_units(case: Case) -> None:
    case.units = 10 ** case.rng.uniform(-2, 2, case.shape[1])


@kind
def column_origins(case: Case) -> None:
    case.units = 10 ** case.rng.uniform(-1, 1, case.shape[1])
    case.origins = case.units * 10 ** case.rng.uniform(0, 3, case.shape[1])


@kind
def row_sizes(case: Case) -> None:
    case.truth *= 10 ** case.rng.uniform(-1, 1, (case.shape[0], 1))


@kind
def row_noise(case: Case) -> None:
    case.noise *= np.exp(case.normal(case.shape[0], 1) - 1)


@kind
def column_noise(case: Case) -> None:
    case.noise *= np.exp(case.normal(case.shape[1]) - 1)


@kind
def student_noise(case: Case) -> None:
    case.noise /= np.sqrt(case.rng.chisquare(5, case.shape) / 3)


@kind
def skewed(case: Case) -> None:
    case.truth = np.exp(0.7 * case.truth)


@kind
def binary(case: Case) -> None:
    case.truth = 1 / (1 + np.exp(case.rng.choice([0, 3]) - 2 * case.truth))
    case.observe(1.0 * (case.rng.random(case.shape) < case.truth))


@kind
def counts(case: Case) -> None:
    case.truth = np.exp(0.5 * case.truth + case.rng.choice([-1, 1, 3]))
    case.observe(case.rng.poisson(case.truth))


@kind
def power_law(case: Case) -> None:
    odds = np.outer(*(case.rng.permutation(np.arange(1.0, x + 1)) ** -0.6 for x in case.shape))
    case.seen = case.rng.random(case.shape) < case.share * odds / odds.mean()


@kind
def band(case: Case) -> None:
    rows, cols = (np.arange(x) / x for x in case.shape)
    case.seen = np.abs(rows[:, None] - cols) < max(case.share, 0.3) / 1.6


@kind
def block(case: Case) -> None:
    case.seen = case.rng.random(case.shape) < max(case.share, 0.8)
    case.seen[int(0.6 * case.shape[0]) :, int(0.6 * case.shape[1]) :] = False


@kind
def dropout(case: Case) -> None:
    m, n = case.shape
    case.seen = np.arange(n) < case.rng.integers(max(2, n // 3), n + 1, (m, 1))


def random_case(seed: int) -> Case:
    """Every run of len(KINDS) × len(SIDES) seeds has each kind in each shape."""
    rng = np.random.default_rng([7, seed])
    name, form = list(KINDS)[seed % len(KINDS)], list(SIDES)[seed // len(KINDS) % len(SIDES)]
    m, n = (int(np.exp(rng.uniform(*np.log(ends)))) for ends in SIDES[form])
    case = Case(rng, (m, n), f"{seed} {name} {m}×{n}")
    KINDS[name](case)
    if case.seen.all():
        case.seen[0, 0] = False
    return case


def informed_error(case: Case) -> float:
    """The least of the column means' and of twelve fits with every hyperparameter given.

    Those know the columns' units, the rank and the noise, and the best is picked by its true error.
    """
    table = (case.table - case.origins) / case.units
    noise, level = float(case.noise.std()), float(np.nanmean(table))
    edge = noise * np.sqrt(case.seen.mean()) * np.sqrt(case.shape).sum()
    with warnings.catch_warnings(action="ignore"):
        fills = [np.nan_to_num(np.nanmean(table, axis=0), nan=level)]
        for rank in {min(x, min(case.shape) - 1) for x in (case.rank, 2 * case.rank + 1)}:
            for share in (0.03, 0.15, 0.5):
                given = {"rank": rank, "ridge": share * edge, "tol": 1e-4, "max_iter": 40}
                fills.append(rlm.complete(table, biases=False, **given).to_dense())
                centred = rlm.complete(table - level, biases=True, bias_ridge=noise**2, **given)
                fills.append(level + centred.to_dense())
    return min(case.error(fill * case.units + case.origins) for fill in fills)
