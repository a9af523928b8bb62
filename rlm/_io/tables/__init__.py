"""From cells to entries: what a table's cells, rows and columns mean, in any format."""
