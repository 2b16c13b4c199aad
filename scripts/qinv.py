#!/usr/bin/env python3
"""Run the qinv command from this checkout."""

import sys

from environment import become, prepare

become(prepare(), "-m", "qinv_sparse", *sys.argv[1:])
