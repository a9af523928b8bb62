"""Judging a model: split the data, score its rankings, and pool the analyses of imputations."""

from rlm._evaluation.pooling import Pooled, pool
from rlm._evaluation.ranking import RankingScores, ranking
from rlm._evaluation.splitting import split

__all__ = ["Pooled", "RankingScores", "pool", "ranking", "split"]
