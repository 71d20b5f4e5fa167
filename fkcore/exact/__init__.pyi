from ._gaussian_walk import GaussianWalk as GaussianWalk
from ._jumps import mean_hitting_time as mean_hitting_time
from ._jumps import scgf as scgf
from ._jumps import stationary_probability as stationary_probability
from ._jumps import tail_probability as tail_probability
from ._kalman import KalmanResult as KalmanResult
from ._kalman import kalman as kalman
