from ._gaussian_walk import GaussianWalk as GaussianWalk
from ._kalman import KalmanResult as KalmanResult
from ._kalman import kalman as kalman
