"""One module per command, with `add_arguments` and `run`. Each imports the library only inside `run`."""
