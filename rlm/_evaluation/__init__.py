"""The code behind `rlm.evaluate`."""
