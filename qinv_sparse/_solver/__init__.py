"""The entry point, the checks that every answer passes, and the solution it returns."""
