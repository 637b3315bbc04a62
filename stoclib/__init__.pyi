# The public names, listed once: type checkers read this file, and `lazy_loader` imports each name on first use.
from .arrivals.erchmm import ERCHMM as ERCHMM
from .arrivals.erchmm_fit import fit_erchmm as fit_erchmm
from .arrivals.map import BMAP as BMAP
from .arrivals.map import MAP as MAP
from .arrivals.map_fit import fit_bmap as fit_bmap
from .arrivals.map_fit import fit_map as fit_map
from .bivariate.chain import BivariateChain as BivariateChain
from .bivariate.fit import fit_bivariate as fit_bivariate
from .fitting.result import Fit as Fit
from .fitting.result import FitWarning as FitWarning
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
from .runtime import record as record
from .runtime import set_device as set_device
from .runtime import use_device as use_device
from .stable.fit import fit_stable as fit_stable
from .stable.fit import fit_stable_many as fit_stable_many
from .stable.law import Stable as Stable
from .stable.scipy_compat import levy_stable as levy_stable

__version__: str
