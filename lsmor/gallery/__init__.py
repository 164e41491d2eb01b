"""Built-in models of about any size, in physical units and with named ports."""

from lsmor.gallery.circuit import interconnect
from lsmor.gallery.elastic import bracket
from lsmor.gallery.flow import stokes
from lsmor.gallery.thermal import channel, heat_sink

__all__ = ["bracket", "channel", "heat_sink", "interconnect", "stokes"]
