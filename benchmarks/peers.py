"""Other solvers, each as a function that builds its form of a model and one that takes E[n1] from that."""

import numpy as np
import pytest

from qinv_sparse._formats.prism import prism_program


def butools():
    qbd_tools = pytest.importorskip("line_solver.lib.thirdparty.butools.mam.qbd")

    def build(model):
        qbd = model.to_qbd()
        return [np.asmatrix(block.toarray()) for block in (qbd.down, qbd.local, qbd.up, qbd.boundary[0].local)]

    def solve(blocks):
        first, r = map(np.asarray, qbd_tools.QBDSolve(*blocks))
        rest = np.eye(len(r)) - r
        return float((first @ r @ np.linalg.solve(rest, np.linalg.solve(rest, np.ones(len(r))))).item())

    return build, solve


def storm(mode, folder, levels):
    stormpy = pytest.importorskip("stormpy")
    environment = None
    if mode == "fast":
        environment = stormpy.Environment()
        environment.solver().force_soundness = False
        environment.solver().set_linear_equation_solver_type(stormpy.environments.EquationSolverType.GMMXX)

    def build(model):
        path = folder / "model.prism"
        path.write_text(prism_program(model, levels))
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True)
        properties = stormpy.parse_properties('R{"class1_in_system"}=?[LRA]', program)
        return stormpy.build_model(program, properties), properties[0]

    def solve(built):
        chain, question = built
        return stormpy.model_checking(chain, question, environment=environment)[chain.initial_states[0]].value

    return build, solve
