"""Budgets: how one is opened, divided and charged, and what several cost together."""
