"""From a table's cells to its entries, whatever the file's format.

Every cell has a kind, such as a year, a fraction or a word (`kinds`). The lines of numbers form a
block, and what lies around it is a title or notes (`block`). The rest becomes a `grid` of texts.
Each of its `columns` is described once, and the `header` is read from the lines above the numbers.
The title may tell where the header is (`preamble`), and a label may serve several rows (`groups`).
That `survey` decides the `layout`: `long` or `wide`. Only then are the cells parsed as `numbers`.
"""
