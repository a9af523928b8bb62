"""How the entries scatter about the model. Each likelihood gives a line its `DataTerms`."""
