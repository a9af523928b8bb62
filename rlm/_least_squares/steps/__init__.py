"""A point's local model, the steps that it gives, and the verdict on the last point."""
