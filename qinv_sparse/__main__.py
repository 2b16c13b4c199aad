"""`python -m qinv_sparse` is the `qinv` command."""

from ._cli.main import run

if __name__ == "__main__":
    run()
