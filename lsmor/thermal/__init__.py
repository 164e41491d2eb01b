"""For thermal models: films, impedance curves, and the networks of R and C that have them."""

from lsmor.thermal.films import with_films
from lsmor.thermal.impedance import band_of, zth
from lsmor.thermal.networks import Cauer, Foster, cauer, foster

__all__ = ["Cauer", "Foster", "band_of", "cauer", "foster", "with_films", "zth"]
