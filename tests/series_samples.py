"""Made-up series in time."""

import numpy as np


def autoregression(length, width, slope, rng):
    table = rng.normal(size=(length, width))
    for t in range(1, length):
        table[t] += slope * table[t - 1]
    return table


def sensors(length, width, seed=0, period=24):
    """Two slow shared factors, a daily cycle, and a little of each sensor's own."""
    rng = np.random.default_rng(seed)
    shared = 0.3 * autoregression(length, 2, 0.95, rng) @ rng.normal(size=(2, width))
    phases = 2 * np.pi * np.arange(length)[:, None] / period + rng.uniform(0, 1, width)
    return shared + 1.5 * np.sin(phases) + 0.2 * autoregression(length, width, 0.7, rng)


def with_gaps(table, share=0.2, run=8, seed=0):
    runs = np.random.default_rng(seed).random((len(table) // run + 1, table.shape[1])) < share
    return np.where(runs.repeat(run, axis=0)[: len(table)], np.nan, table)


def rmse(filled, truth, cells):
    return float(np.sqrt(np.mean((filled - truth)[cells] ** 2)))
