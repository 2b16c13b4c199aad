"""The built-in backends with their settings, and what a backend of your own is made of."""

from ._backends.builtin import Contour, Cycle, LogarithmicReduction, Newton, TruncatedAMG, TruncatedDirect
from ._backends.protocol import Answer, Backend, Declined, Estimate, Problem, geometric
from ._backends.registry import backend_names

__all__ = [
    "Answer",
    "Backend",
    "Contour",
    "Cycle",
    "Declined",
    "Estimate",
    "LogarithmicReduction",
    "Newton",
    "Problem",
    "TruncatedAMG",
    "TruncatedDirect",
    "backend_names",
    "geometric",
]
