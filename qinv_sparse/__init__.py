"""Exact steady states of a multi-class queueing-inventory model, and of any sparse QBD.

The names in `__all__`, and the modules `backends`, `plots` and `compat`, are the public interface.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from . import backends as backends
    from . import plots as plots
    from ._chain.chain import Chain as Chain
    from ._chain.events import Event as Event
    from ._chain.rewards import Reward as Reward
    from ._control.best_policy import BestPolicy as BestPolicy
    from ._control.control import control as control
    from ._core.errors import AccuracyWarning as AccuracyWarning
    from ._core.errors import ConvergenceError as ConvergenceError
    from ._core.errors import InputWarning as InputWarning
    from ._core.errors import ModelError as ModelError
    from ._core.errors import QinvError as QinvError
    from ._core.errors import ResourceError as ResourceError
    from ._core.errors import UnstableError as UnstableError
    from ._fitting.fit import Fit as Fit
    from ._fitting.fit import fit_arrivals as fit_arrivals
    from ._formats.model_file import load_model as load_model
    from ._laws.cycle_time import CycleTime as CycleTime
    from ._laws.cycle_time import cycle_time as cycle_time
    from ._laws.duration import Duration as Duration
    from ._laws.first_passage import first_passage as first_passage
    from ._laws.sojourn_time import sojourn_time as sojourn_time
    from ._laws.sojourn_time import time_to_service as time_to_service
    from ._laws.transient import Transient as Transient
    from ._laws.transient import transient as transient
    from ._model.model import Model as Model
    from ._model.parts import CustomerClass as CustomerClass
    from ._model.parts import Inventory as Inventory
    from ._qbd.generator import Level as Level
    from ._qbd.process import QBD as QBD
    from ._simulator.simulated import Simulation as Simulation
    from ._simulator.simulation import simulate as simulate
    from ._solver.chain_solution import ChainSolution as ChainSolution
    from ._solver.fundamental import fundamental_matrices as fundamental_matrices
    from ._solver.solution import ModelSolution as ModelSolution
    from ._solver.solution import Solution as Solution
    from ._solver.solve import solve as solve
    from ._solver.solve import traffic_load as traffic_load
    from ._studies.catalogue import optimize_each as optimize_each
    from ._studies.optimize import optimize as optimize
    from ._studies.optimum import Optimum as Optimum
    from ._studies.precompile import precompile as precompile
    from ._studies.sensitivity import Sensitivity as Sensitivity
    from ._studies.sensitivity import sensitivity as sensitivity
    from ._studies.space import Interval as Interval
    from ._studies.sweep import sweep as sweep
    from ._studies.table import SweepTable as SweepTable
    from ._studies.table import load_sweep as load_sweep
    from ._times.arrivals import MMAP as MMAP
    from ._times.delay import Delay as Delay
    from ._times.durations import PhaseType as PhaseType
    from ._values.bounds import Bounds as Bounds
    from ._values.bounds import bounds as bounds

# Each name is imported on first use, so that `qinv --help` loads neither numba nor SciPy.
_HOMES = {
    name: module
    for module, names in {
        "_laws.cycle_time": "CycleTime cycle_time",
        "_laws.duration": "Duration",
        "_laws.first_passage": "first_passage",
        "_laws.sojourn_time": "sojourn_time time_to_service",
        "_laws.transient": "Transient transient",
        "_simulator.simulated": "Simulation",
        "_simulator.simulation": "simulate",
        "_chain.chain": "Chain",
        "_chain.events": "Event",
        "_chain.rewards": "Reward",
        "_core.errors": "QinvError ConvergenceError ModelError ResourceError UnstableError "
        "AccuracyWarning InputWarning",
        "_fitting.fit": "Fit fit_arrivals",
        "_formats.model_file": "load_model",
        "_times.arrivals": "MMAP",
        "_times.delay": "Delay",
        "_times.durations": "PhaseType",
        "_model.model": "Model",
        "_model.parts": "CustomerClass Inventory",
        "_qbd.generator": "Level",
        "_qbd.process": "QBD",
        "_solver.chain_solution": "ChainSolution",
        "_solver.fundamental": "fundamental_matrices",
        "_solver.solution": "ModelSolution Solution",
        "_solver.solve": "solve traffic_load",
        "_studies.catalogue": "optimize_each",
        "_studies.optimize": "optimize",
        "_studies.optimum": "Optimum",
        "_studies.precompile": "precompile",
        "_studies.sensitivity": "Sensitivity sensitivity",
        "_values.bounds": "Bounds bounds",
        "_control.best_policy": "BestPolicy",
        "_control.control": "control",
        "_studies.space": "Interval",
        "_studies.sweep": "sweep",
        "_studies.table": "SweepTable load_sweep",
    }.items()
    for name in names.split()
}

if not _typing.TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name in ("backends", "plots"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _HOMES[name] != "_core.errors":
            _importlib.import_module(f"{__name__}._core.machine").require_room_to_load()
        value = globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__", "backends", "plots"]
