"""Observed entries as users hold them: checked, and turned into positions and labels."""
