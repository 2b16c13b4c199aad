"""Sweeps over one inventory cycle, which never form the generator."""
