"""Built-in models of about any size."""

from lsmor.gallery.circuit import interconnect
from lsmor.gallery.elastic import bracket
from lsmor.gallery.flow import stokes
from lsmor.gallery.structured import heat2d, heat3d
from lsmor.gallery.thermal import channel, heat_sink

__all__ = ["bracket", "channel", "heat2d", "heat3d", "heat_sink", "interconnect", "stokes"]
