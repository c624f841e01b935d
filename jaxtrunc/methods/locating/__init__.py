"""Find each column's centre and scale from no bounds at all, for every default method.

`search` asks for rounds of histograms of complete rows, and `by_cell` of each column's own cells.
For both, `bulk` reads those that close in on the bulk of a column. `outskirts` reads the one that
looks for tails and rare values.
"""
