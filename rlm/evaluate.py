"""What to do with a model's results: pool the analyses of several imputations."""

from rlm._evaluation.pooling import Pooled, pool

__all__ = ["Pooled", "pool"]
