"""Experiments from end to end."""

from spinloop.pipeline.experiment import Experiment, read_experiment
from spinloop.pipeline.runner import run

__all__ = ["Experiment", "read_experiment", "run"]
