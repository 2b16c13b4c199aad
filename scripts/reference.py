"""Write docs/reference.md from the declarations of the fields, measures and flags: python scripts/reference.py"""

import argparse
import dataclasses
from collections.abc import Iterable
from pathlib import Path

from qinv_sparse._cli.main import commands_and_parsers
from qinv_sparse._model.parts import CustomerClass, Inventory
from qinv_sparse._model.reported import CLASS_MEASURES, COST_PARTS, INVENTORY_MEASURES

OPENING = """# Reference

Every field, measure and flag. `python scripts/reference.py` writes this page from their declarations, and a test keeps
it current. [The model](model.md) explains the terms."""


def table(heading: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [heading, " | ".join(["---"] * (heading.count("|") + 1)), *(" | ".join(row) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines)


def fields(part: type) -> str:
    def default(value: object) -> str:
        return "" if value is None else f"`{value}`".lower()

    rows = ((f"`{f.name}`", default(f.default), f.metadata["meaning"]) for f in dataclasses.fields(part))
    return table("field | default | meaning", rows)


def measures(heading: str, declared: dict) -> str:
    return table(f"{heading} | meaning", ((f"`{name}`", about["meaning"]) for name, about in declared.items()))


def flags(parsers: dict[str, argparse.ArgumentParser]) -> list[str]:
    """Those that several commands share stand once."""
    users: dict[tuple[str, str], list[str]] = {}
    for command, parser in parsers.items():
        for action in parser._actions[1:]:
            value = (action.metavar or action.dest.upper()) if action.nargs != 0 else ""
            spelled = " ".join(filter(None, [", ".join(action.option_strings), str(value)]))
            users.setdefault((f"`{spelled}`", action.help or ""), []).append(command)
    shared = [(*flag, ", ".join(commands)) for flag, commands in users.items() if len(commands) > 1]
    sections = ["### Shared by several commands", table("flag | meaning | commands", shared)]
    for command, parser in parsers.items():
        own = [flag for flag, commands in users.items() if commands == [command]]
        sections += [f"### qinv {command}", parser.description or "", *[table("flag | meaning", own)] * bool(own)]
    return sections


def page() -> str:
    sections = [
        *(OPENING, "## Fields", "Of each `[[classes]]` table, or `qs.CustomerClass`:", fields(CustomerClass)),
        *("Of `[inventory]`, or `qs.Inventory`:", fields(Inventory), "## Measures"),
        measures("of each of `solution.classes`", CLASS_MEASURES),
        measures("of `solution.inventory`", INVENTORY_MEASURES),
        measures("of `solution.costs`, which sum to `solution.cost`", COST_PARTS),
        *("## Commands", "A default stands in brackets.", *flags(commands_and_parsers()[1])),
    ]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent.parent / "docs" / "reference.md").write_text(page(), "utf-8")
