"""The tests. `reference` is a plain solver of their own, and `cases` makes their problems."""
