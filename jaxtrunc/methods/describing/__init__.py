"""`Summary` and `Categorical`: one histogram of each column, and all that follows from it."""
