"""The factors, which are the state of every engine, and the algebra on them."""
