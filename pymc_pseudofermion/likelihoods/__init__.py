"""How observations follow from a GP's function. Each likelihood is one file, listed here."""

from .base import Likelihood
from .censored import Censored
from .student import StudentT

#: Those that `GPHyperPrior` takes where one of their arguments is given. Those that change what is
#: recorded do so in this order.
LIKELIHOODS: list[type[Likelihood]] = [StudentT, Censored]
