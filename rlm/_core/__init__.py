"""The compiled core, built from src/. Arrays in, arrays out."""
