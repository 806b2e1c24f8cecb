from . import datasets as datasets
from . import theory as theory
from .data import Panel as Panel
from .data import read_panel as read_panel
from .errors import ConvergenceError as ConvergenceError
from .errors import InputError as InputError
from .estimators.correlated.fit import correlated_ridge as correlated_ridge
from .estimators.least_squares import ols as ols
from .estimators.least_squares import ridge as ridge
from .estimators.leave_out.components import kss as kss
from .estimators.leave_out.components import ols_debiased as ols_debiased
from .exhibits.latex import to_latex as to_latex
from .inference import diagnostics as diagnostics
from .inference.comparison import compare as compare
from .inference.description import describe_samples as describe_samples
from .inference.distribution.estimate import distribution as distribution
from .inference.drift.estimate import drift as drift
from .inference.gap import gap as gap
from .inference.projection import project as project
from .inference.subgroups import between_within as between_within
from .inference.subgroups import kss_by_group as kss_by_group
from .inference.table import decompose as decompose
from .network.block_model import BlockModel as BlockModel
from .network.block_model import EffectModel as EffectModel
from .penalties import Penalties as Penalties
from .runtime.parallel import compute_on as compute_on

__version__: str
