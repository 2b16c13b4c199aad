#!/usr/bin/env python3
"""Run the benchmarks and write the performance page: with --full into docs/, and otherwise into .benchmarks/."""

import argparse
import os
import subprocess
import sys

from environment import ROOT, become, prepare

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="also run what takes minutes or gigabytes")
parser.add_argument("--no-peers", action="store_true", help="do not install line-solver and stormpy")
arguments = parser.parse_args()
python = prepare("dev" if arguments.no_peers else "dev,peers")
os.chdir(ROOT)
os.makedirs(".benchmarks", exist_ok=True)
results = f".benchmarks/{'full' if arguments.full else 'quick'}.json"
flags = ["-q", "--benchmark-json", results, "--benchmark-quiet", *(["--full"] if arguments.full else [])]
if status := subprocess.call([python, "-m", "pytest", "benchmarks", *flags]):
    sys.exit(status)
become(python, "-m", "benchmarks.page", results, "docs" if arguments.full else ".benchmarks")
