"""The noisy queries, which alone read rows. Each argues its sensitivity in its docstring."""
