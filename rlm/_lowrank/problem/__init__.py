"""What is minimised: the sorted entries, their scaling, the hyperparameters and the objective.

A *line* is a row or a column, where either may be meant.
"""
