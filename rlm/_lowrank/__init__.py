"""The factor model X = L Rᵀ, and `rlm.complete`. docs/architecture.md follows a call through it.

A *line* is a row or a column, where either may be meant. A *side* is `ROWS` or `COLUMNS`.
"""
