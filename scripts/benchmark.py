#!/usr/bin/env python3
"""Run the benchmarks and write the performance pages: with --full into docs/, and otherwise into .benchmarks/."""

import argparse
import os
import subprocess
import sys

from environment import ROOT, prepare

PARTS = {"paper": "cycle peers backends tools start", "practical": "practical", "wider": "wider laws fit"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--full", action="store_true", help="also run what takes minutes or gigabytes")
parser.add_argument("--no-peers", action="store_true", help="do not install line-solver and stormpy")
parser.add_argument("--part", action="append", choices=PARTS, help="only this page; may be repeated")
arguments = parser.parse_args()
python = prepare("dev" if arguments.no_peers else "dev,peers")
os.chdir(ROOT)
os.makedirs(".benchmarks", exist_ok=True)
for part in arguments.part or PARTS:
    results = f".benchmarks/{part}-{'full' if arguments.full else 'quick'}.json"
    flags = ["-q", "--benchmark-json", results, "--benchmark-quiet", *(["--full"] if arguments.full else [])]
    files = [f"benchmarks/test_{name}.py" for name in PARTS[part].split()]
    page = ["benchmarks.page", part, results, "docs" if arguments.full else ".benchmarks"]
    if status := subprocess.call([python, "-m", "pytest", *files, *flags]) or subprocess.call([python, "-m", *page]):
        sys.exit(status)
