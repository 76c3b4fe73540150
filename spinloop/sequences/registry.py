"""The protocols by name."""

from typing import Any

from spinloop.errors import unknown
from spinloop.formats.files import PathLike
from spinloop.formats.timeline import Timeline
from spinloop.sequences.epi import Epi
from spinloop.sequences.es_ini import EsIni
from spinloop.sequences.gre import Gre
from spinloop.sequences.ini import Ini
from spinloop.sequences.multi_ini import MultiIni
from spinloop.sequences.multishot import MultishotEpi
from spinloop.sequences.protocol import Protocol
from spinloop.sequences.scanners import Scanner, load_scanner
from spinloop.sequences.sms import Sms

PROTOCOLS: dict[str, type[Protocol]] = {
    protocol.name: protocol for protocol in (Gre, Epi, Ini, EsIni, MultiIni, MultishotEpi, Sms)
}


def make_protocol(name: str, /, **settings: Any) -> Protocol:
    if name not in PROTOCOLS:
        raise unknown("protocol", name, PROTOCOLS)
    return PROTOCOLS[name](**settings)


def design(protocol: str, /, scanner: Scanner | PathLike | None = None, **settings: Any) -> Timeline:
    """The sequence of a named protocol with these settings. Its `save` writes the .seq file."""
    record = make_protocol(protocol, **settings)
    return record.build(load_scanner(scanner or record.usual_scanner))
