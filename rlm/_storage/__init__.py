"""Files that are written whole or not at all, and the archive that holds a saved result."""
