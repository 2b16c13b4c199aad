"""Write a performance page: python -m benchmarks.page PART RESULTS.json FOLDER."""

import statistics
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from matplotlib.figure import Figure

from tests.cases import BACKENDS

from .results import Results, duration, number, passes, size, table
from .targets import PAPER, PRACTICAL, WIDER, target_table

PACKAGES = ("numpy", "scipy", "numba", "pyamg", "scikit-sparse", "line-solver", "stormpy")


def _setting(results: Results) -> str:
    machine, installed = results.run["machine_info"], []
    for package in PACKAGES:
        try:
            installed.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    cpu = machine["cpu"]
    return (
        f"{cpu['count']} cores of {cpu['brand_raw']} (family {cpu.get('family')}, model {cpu.get('model')}), "
        f"{size(psutil.virtual_memory().total)}, {machine['system']}, Python {machine['python_version']};\n"
        + ", ".join(installed)
    )


def _solves(results: Results) -> str:
    rows = []
    for found in sorted(results.of("solve"), key=lambda found: found.phases):
        cells = (f"{found.phases:,}", duration(found.seconds), number(passes(found)), size(found.memory))
        rows.append((found.case["name"], *cells, found.iterations))
    return table("model | phases | time | passes | peak memory | sweeps", rows)


def _practical(results: Results) -> str:
    def peer_cell(name: str, peer: str) -> str:
        try:
            found = results[f"practical_peer[{name}-{peer}]"]
        except KeyError:
            return ""
        if found.peer_seconds is None:
            return "no answer" if found.tried else "too large"
        return f"{duration(found.peer_seconds)}, {max(0, found.digits):.0f} digits"

    rows = []
    for found in results.of("practical"):
        name = found.case["name"]
        cells = (f"{found.phases:,}", duration(found.seconds), found.iterations, found.levels - 2)
        rows.append((name, *cells, peer_cell(name, "butools"), peer_cell(name, "storm")))
    return table("model | phases | time | sweeps | nodes | BuTools | Storm, fast mode", rows)


def _practical_peers(results: Results) -> str:
    rows = []
    for peer, label in (("butools", "BuTools"), ("storm", "Storm, fast mode")):
        runs = [found for found in results.of("practical_peer") if found.case["peer"] == peer]
        if right := [found for found in runs if found.peer_seconds and found.digits >= 3]:
            ratios = [found.peer_seconds / found.seconds for found in right]
            times = (statistics.geometric_mean(ratios), min(ratios), max(ratios))
            rows.append((label, f"{len(right)} of {len(runs)}", *(f"{number(ratio)}×" for ratio in times)))
    return table("solver | answered to 3 digits | its time over ours: geometric mean | least | most", rows)


def _peers(results: Results) -> str:
    labels = {
        "ours": "qinv_sparse, `{backend}`",
        "butools": "BuTools `QBDSolve`",
        "storm": "Storm, {mode} mode",
        "splu": "SciPy `splu`",
    }
    rows = []
    for name in ("paper-50", "paper-100", "three-classes"):
        for kind, label in labels.items():
            for found in (f for f in results.of(kind) if f.case["name"] == name and f.case.get("backend") != "cycle"):
                build = "included" if kind == "ours" else duration(found.build)
                rows.append((name, label.format(**found.case), duration(found.seconds), build, f"{found.digits:.0f}"))
    return table("model | solver | solve | build | digits", rows)


def _ladder(results: Results) -> str:
    by_problem: dict[str, dict] = {}
    for found in results.of("ladder"):
        by_problem.setdefault(found.case["name"], {})[found.case["backend"]] = found
    rows, solved = [], {found.case["name"] for found in results.of("solve")}
    for name, runs in by_problem.items():
        cells = dict.fromkeys(BACKENDS, "")
        for backend, found in runs.items():
            text = f"{number(found.ratio)}×, {size(found.memory)}"
            cells[backend] = f"**{text}**" if backend == found.auto else text
        own_time = "" if name in solved else duration(found.baseline)
        rows.append((name, f"{found.phases:,}", own_time, *cells.values()))
    return table(
        "problem | phases | `auto`, if not given above | " + " | ".join(f"`{backend}`" for backend in BACKENDS), rows
    )


def _estimates(results: Results) -> str:
    runs = [found for found in results.of("ladder") + results.of("solve") if found.memory > 2e7]
    ratios = [found.estimate["memory"] / found.memory for found in runs]
    return f"{number(min(ratios))} to {number(max(ratios))}"


def _kernel(results: Results) -> str:
    rows = [(f.case["name"], f.case["threads"], number(1e9 * f.seconds / f.states)) for f in results.of("kernel")]
    return table("model | threads | ns per state", rows)


def _blocks(results: Results) -> str:
    rows = [
        (f.case["name"], f"{f.nonzeros:,}", duration(f.seconds), size(f.memory), number(f.memory / f.nonzeros))
        for f in results.of("blocks")
    ]
    return table("model | nonzeros | time | allocated | bytes per nonzero", rows)


def _largest(results: Results) -> str:
    return "".join(
        f"six-classes has {f.phases:,} phases, and takes {duration(f.seconds)}: {number(passes(f))} passes, "
        f"and {f.iterations} sweeps."
        for f in results.of("six_classes")
    )


_FEATURE_PASSES = dict.fromkeys(("balking", "lost-sales", "servers", "perishing", "fixed-quantity"), 10)
_FEATURE_PASSES |= {"retrial": 50, "one-for-one": 300, "one-for-one-slow": 300}


def _features(results: Results) -> str:
    storm, rows = {found.case["name"]: found for found in results.of("feature_storm")}, []
    for found in results.of("feature"):
        name, peer = found.case["name"], storm.get(found.case["name"])
        slow = passes(found) > _FEATURE_PASSES.get(name, 25)
        ratio = "" if peer is None else f"{number(peer.ratio)}×" + ", **missed**" * (peer.ratio < 10)
        cells = (duration(found.seconds), number(passes(found)) + ", **missed**" * slow, found.levels, found.iterations)
        rows.append((name, f"{found.phases:,}", *cells, ratio))
    return table("feature | phases | time | passes | levels | sweeps | Storm's time over ours", rows)


def _start(results: Results) -> str:
    rows = [
        (name, *(number(results[f"start[{name}-{cache}]"].ratio) for cache in ("empty", "full")))
        for name in dict.fromkeys(found.case["name"] for found in results.of("start"))
    ]
    rows += [("the practical models", number(found.ratio), 1) for found in results.of("practical_start")]
    return table("command | empty cache | full cache", rows)


def _one_pass(results: Results) -> str:
    return duration(statistics.median(found.baseline for found in results.of("solve")))


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    panels = dict(zip(("seconds", "memory"), figure.subplots(1, 2), strict=True))
    family = ("paper-12", "paper-25", "paper-50", "paper-100", "three-classes", "four-classes", "five-classes")
    ours = [found for found in results.of("ladder") + results.of("solve") if found.case["name"] in family]
    for backend in BACKENDS:
        runs = {found.phases: found for found in ours if found.backend == backend}
        for field, ax in panels.items():
            points = [(phases, getattr(runs[phases], field)) for phases in sorted(runs)]
            points = [(x, y / 1e6) for x, y in points if y > 1e6] if field == "memory" else points
            ax.loglog([x for x, _ in points], [y for _, y in points], marker="o", markersize=4, label=backend)
    phases = {found.case["name"]: found.phases for found in ours}
    peers = {"BuTools": results.of("butools")} | {
        f"Storm, {mode}": [found for found in results.of("storm") if found.case["mode"] == mode]
        for mode in ("default", "fast")
    }
    for (label, found), marker in zip(peers.items(), "x^v", strict=True):
        points = [phases[run.case["name"]] for run in found], [run.seconds for run in found]
        panels["seconds"].loglog(*points, ":", color="black", marker=marker, markersize=5, label=label)
    for ax, label in zip(panels.values(), ("seconds for a solve", "peak memory, MB"), strict=True):
        ax.set(xlabel="phases", ylabel=label)
        ax.grid(alpha=0.3)
    figure.legend(*panels["seconds"].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


PARTS = {
    "paper": ("performance.md", PAPER, (_one_pass, _start, _solves, _peers, _ladder, _estimates, _kernel, _blocks)),
    "practical": ("performance-practical.md", PRACTICAL, (_largest, _practical, _practical_peers)),
    "wider": ("performance-wider.md", WIDER, (_features,)),
}


def main(part: str, source: str, folder: str) -> None:
    results, (name, targets, sections) = Results(Path(source)), PARTS[part]
    template = (Path(__file__).parent / "pages" / name).read_text("utf-8")
    filled = {section.__name__[1:]: section(results) for section in (_setting, *sections)}
    (Path(folder) / name).write_text(template.format(targets=target_table(results, targets), **filled), "utf-8")
    if part == "paper":
        draw(results, Path(folder) / "scaling.png")
    print(f"Wrote {Path(folder) / name}")


if __name__ == "__main__":
    main(*sys.argv[1:])
