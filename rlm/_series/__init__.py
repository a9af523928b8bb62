"""Series in time: a dynamic factor model. docs/series.md has the model and the method."""
