"""Series in time: a dynamic factor model. docs/method.md has the model and the method."""
