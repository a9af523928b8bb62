"""The result: its predictions, new rows, and its file. No solver is imported here."""
