"""Other solvers, each as a function that builds its form of a model and one that takes E[n1] from that."""

import numpy as np
import pytest

from qinv_sparse._formats.prism import prism_program


def butools():
    qbd_tools = pytest.importorskip("line_solver.lib.thirdparty.butools.mam.qbd")

    def build(subject):
        qbd = subject.to_qbd() if hasattr(subject, "to_qbd") else subject
        return [np.asmatrix(block.toarray()) for block in (qbd.down, qbd.local, qbd.up, qbd.boundary[0].local)]

    def solve(blocks):
        first, r = map(np.asarray, qbd_tools.QBDSolve(*blocks))
        rest = np.eye(len(r)) - r
        return float((first @ r @ np.linalg.solve(rest, np.linalg.solve(rest, np.ones(len(r))))).item())

    return build, solve


def storm_on(question, mode, folder):
    """Its `build` takes a PRISM program."""
    stormpy = pytest.importorskip("stormpy")
    environment = None
    if mode == "fast":
        environment = stormpy.Environment()
        environment.solver().force_soundness = False
        environment.solver().set_linear_equation_solver_type(stormpy.environments.EquationSolverType.GMMXX)

    def build(text):
        path = folder / "model.prism"
        path.write_text(text)
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        properties = stormpy.parse_properties(question, program)
        return stormpy.build_model(program, properties), properties[0]

    def solve(built):
        chain, parsed = built
        return stormpy.model_checking(chain, parsed, environment=environment)[chain.initial_states[0]].value

    return build, solve


def storm(mode, folder, levels):
    build, solve = storm_on('R{"class1_in_system"}=?[LRA]', mode, folder)
    return lambda model: build(prism_program(model, levels)), solve


def storm_criss_cross(arrival, service, size, folder):
    """The least mean number of jobs, on the uniformised decision process, building included."""
    import stormpy

    pace, top = 2 * arrival + 2 + service, size - 1
    free = f"{arrival / pace}:(a'=min(a+1,{top}))+{arrival / pace}:(c'=min(c+1,{top}))"
    share, clearing = 2 / pace, f"{service / pace}:(b'=max(b-1,0))"
    (path := folder / "criss-cross.nm").write_text(
        f"mdp\nmodule m\na:[0..{top}];b:[0..{top}];c:[0..{top}];\n"
        f"[] true -> {free}+{clearing}+{share}:true;\n"
        f"[] a>0 & b<{top} -> {free}+{clearing}+{share}:(a'=a-1)&(b'=b+1);\n"
        f"[] c>0 -> {free}+{clearing}+{share}:(c'=c-1);\n"
        "endmodule\nrewards true:a+b+c; endrewards\n"
    )
    program = stormpy.parse_prism_program(str(path))
    (wanted,) = properties = stormpy.parse_properties("Rmin=? [LRA]", program)
    model = stormpy.build_model(program, properties)
    return stormpy.model_checking(model, wanted)[model.initial_states[0]].value
