"""The factor model, for ratings and other matrices whose columns are alike."""
