"""The reader of Pulseq text files, formats 1.2 to 1.5."""

from spinloop.formats.pulseq.reader import SequenceLike, as_timeline, parse_seq, read_seq, seq_text

__all__ = ["SequenceLike", "as_timeline", "parse_seq", "read_seq", "seq_text"]
