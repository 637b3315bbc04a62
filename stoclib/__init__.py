"""Stable laws, Markov arrival processes, phase-type distributions and bivariate Markov chains on OpenCL.

Names are loaded on first use, so importing the package is quick and touches no driver.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .arrivals.erchmm import ERCHMM as ERCHMM
    from .arrivals.erchmm_fit import fit_erchmm as fit_erchmm
    from .arrivals.map import BMAP as BMAP
    from .arrivals.map import MAP as MAP
    from .arrivals.map_fit import fit_bmap as fit_bmap
    from .arrivals.map_fit import fit_map as fit_map
    from .bivariate.chain import BivariateChain as BivariateChain
    from .bivariate.fit import fit_bivariate as fit_bivariate
    from .fitting.result import Fit as Fit
    from .io.reading import read_samples as read_samples
    from .io.saving import load as load
    from .io.saving import save as save
    from .phase_type.approximation import approximate_phase_type as approximate_phase_type
    from .phase_type.distribution import PhaseType as PhaseType
    from .phase_type.fit import fit_phase_type as fit_phase_type
    from .phase_type.grouped import Grouped as Grouped
    from .phase_type.online import OnlinePhaseType as OnlinePhaseType
    from .plotting import plot as plot
    from .reliability.fault_trees import fault_tree as fault_tree
    from .reliability.regenerative import RegenerativeProcess as RegenerativeProcess
    from .reliability.software import SoftwareReliability as SoftwareReliability
    from .reliability.software_fit import fit_software_reliability as fit_software_reliability
    from .runtime import Device as Device
    from .runtime import DeviceError as DeviceError
    from .runtime import devices as devices
    from .runtime import set_device as set_device
    from .runtime import use_device as use_device
    from .stable.fit import fit_stable as fit_stable
    from .stable.fit import fit_stable_many as fit_stable_many
    from .stable.law import Stable as Stable
    from .stable.scipy_compat import levy_stable as levy_stable

_EXPORTS = {
    "arrivals.erchmm": "ERCHMM",
    "arrivals.erchmm_fit": "fit_erchmm",
    "arrivals.map": "BMAP MAP",
    "arrivals.map_fit": "fit_bmap fit_map",
    "bivariate.chain": "BivariateChain",
    "bivariate.fit": "fit_bivariate",
    "fitting.result": "Fit",
    "io.reading": "read_samples",
    "io.saving": "load save",
    "phase_type.approximation": "approximate_phase_type",
    "phase_type.distribution": "PhaseType",
    "phase_type.fit": "fit_phase_type",
    "phase_type.grouped": "Grouped",
    "phase_type.online": "OnlinePhaseType",
    "plotting": "plot",
    "reliability.fault_trees": "fault_tree",
    "reliability.regenerative": "RegenerativeProcess",
    "reliability.software": "SoftwareReliability",
    "reliability.software_fit": "fit_software_reliability",
    "runtime": "Device DeviceError devices set_device use_device",
    "stable.fit": "fit_stable fit_stable_many",
    "stable.law": "Stable",
    "stable.scipy_compat": "levy_stable",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'stoclib' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
