#!/usr/bin/env python3
"""Run the tests. Any arguments go to pytest."""

import os
import sys

from environment import ROOT, become, prepare

python = prepare("test")
os.chdir(ROOT)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test processes fill the cores already
become(python, "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *sys.argv[1:])
