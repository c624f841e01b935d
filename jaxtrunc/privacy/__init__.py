"""All that the guarantee rests on. No code outside this package reads a row or makes an account.

`input` makes arrays of a table, and `program` lets them in as `rows`. The `queries` bound what one
row can do and sum it, and `accounting` adds the `noise` and charges for it. docs/privacy.md gives
the whole argument, and docs/architecture.md a map.
"""
