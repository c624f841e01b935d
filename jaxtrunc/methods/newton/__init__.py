"""Noisy Newton steps on clipped scores, for any loss that is a mean over the rows.

`model` says what a loss must provide, and `loop` takes the steps. In each:

- `schedule` gives it a share of the budget.
- `measuring` asks the `queries`, at radii from `norms`, `far_rows` and `leverage`, and `pooling`
  merges the answers with the earlier ones.
- `stepping` takes a direction from `descent`, and a length from `search`.

Then `spread` measures what `clipping_bias` and `sandwich` need for the covariance. A constant's
comment derives it, or names in brackets the study in `experiments/` that holds it.
"""
