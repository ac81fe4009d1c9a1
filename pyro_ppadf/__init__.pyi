from .adf.result import PathEstimate as PathEstimate
from .distributions.hmm import PointProcessHMM as PointProcessHMM
from .distributions.paths import DiffusionPath as DiffusionPath
from .model.dynamics import LinearDynamics as LinearDynamics
from .model.dynamics import NonlinearDynamics as NonlinearDynamics
from .model.dynamics import ornstein_uhlenbeck as ornstein_uhlenbeck
from .model.dynamics import position_velocity as position_velocity
from .model.population import CustomPopulation as CustomPopulation
from .model.population import MixturePopulation as MixturePopulation
from .model.sensors import GaussianPopulation as GaussianPopulation
from .model.sensors import IntervalPopulation as IntervalPopulation
from .model.sensors import Neurons as Neurons
from .model.sensors import UniformPopulation as UniformPopulation
from .model.spikes import pack_spikes as pack_spikes
from .model.spikes import unpack_spikes as unpack_spikes

__version__: str
