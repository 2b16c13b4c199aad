"""The qinv command. Each module imports its numerics only when it runs, so --help is instant."""
