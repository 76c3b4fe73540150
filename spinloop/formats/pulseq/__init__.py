"""The reader of Pulseq text files, formats 1.2 to 1.5."""

from spinloop.formats.pulseq.reader import SequenceLike as SequenceLike
from spinloop.formats.pulseq.reader import as_timeline as as_timeline
from spinloop.formats.pulseq.reader import parse_seq as parse_seq
from spinloop.formats.pulseq.reader import read_seq as read_seq
from spinloop.formats.pulseq.reader import seq_text as seq_text
