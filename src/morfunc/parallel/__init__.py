"""Models whose vectors are spread over MPI ranks.

Using these needs the extra ``morfunc[mpi]``. An executor as ``pool=`` needs nothing from here.
"""

from morfunc.parallel._drive import drive
from morfunc.parallel._executor import pool
from morfunc.parallel._models import distribute
from morfunc.parallel._operator import DistributedOperator
from morfunc.parallel._space import DistributedSpace

__all__ = ["DistributedOperator", "DistributedSpace", "distribute", "drive", "pool"]
