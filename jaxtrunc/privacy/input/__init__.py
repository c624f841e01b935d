"""The way in: from whatever holds a table to arrays. No cell decides more than its own value."""
