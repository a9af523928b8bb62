"""Races between the methods: `rlm bench`."""
