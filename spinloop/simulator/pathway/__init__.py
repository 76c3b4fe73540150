"""The pathway engine: the signal equation, summed over coherence pathways. See docs/engines.md."""
