"""From a log of arrivals to an MMAP, by maximum likelihood."""
