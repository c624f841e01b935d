"""The table as a compiled program sees it, wherever it is kept. Only `queries` opens it."""
