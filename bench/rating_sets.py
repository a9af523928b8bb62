"""Training and test parts of the public rating sets, and simulated ratings of any size."""

import numpy as np
import scipy.sparse as sp
from common import DATA

Parts = tuple[sp.coo_array, sp.coo_array]


def split(matrix: sp.sparray, seed: int) -> Parts:
    """Each entry, in the order of the rows, goes to the test part with probability 0.1."""
    whole = sp.csr_array(matrix, dtype=float).tocoo()
    test = np.random.default_rng(seed).random(whole.nnz) < 0.1

    def part(chosen: np.ndarray) -> sp.coo_array:
        return sp.coo_array(
            (whole.data[chosen], (whole.row[chosen], whole.col[chosen])), whole.shape
        )

    return part(~test), part(test)


def simulated(count: int, seed: int = 0) -> sp.coo_array:
    """About `count` ratings of 1 to 5 stars, shaped like those of a film site.

    People and films have log-normal activity and normal offsets. Tastes have 40 components, whose
    sizes fall as k^-0.7, and the noise is 0.75 before rounding.
    """
    rng, people, films = np.random.default_rng(seed), count // 140, int(3.4 * np.sqrt(count))
    activity = rng.lognormal(0, 1, people), rng.lognormal(0, 1.5, films)
    who, what = (rng.choice(len(x), int(1.1 * count), p=x / x.sum()) for x in activity)
    who, what = np.divmod(np.unique(who * films + what), films)
    sizes = np.arange(1, 41) ** -0.7
    tastes = rng.standard_normal((people, 40)) * (0.5 * sizes / np.linalg.norm(sizes))
    traits = rng.standard_normal((films, 40))
    stars = 3.5 + rng.normal(0, 0.4, people)[who] + rng.normal(0, 0.45, films)[what]
    stars += rng.normal(0, 0.75, len(stars))
    for batch in (slice(x, x + 100_000) for x in range(0, len(stars), 100_000)):
        stars[batch] += np.sum(tastes[who[batch]] * traits[what[batch]], axis=1)
    return sp.coo_array((stars.round().clip(1, 5), (who, what)), (people, films))


def parts(name: str, seed: int = 0) -> Parts:
    """A set's name, or a number of simulated ratings. Two of the sets come with a split."""
    if name[0].isdigit():
        return split(simulated(int(float(name)), seed), seed)
    if (whole := DATA / "ratings" / f"{name}.npz").exists():
        return split(sp.load_npz(whole), seed)
    training, test = (sp.load_npz(DATA / "ratings" / f"{name}-{x}.npz") for x in ("train", "test"))
    return sp.coo_array(training, dtype=float), sp.coo_array(test, dtype=float)
