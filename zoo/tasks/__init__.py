"""A LightningModule for each thing that a model can learn to do."""

from zoo.tasks.base import Task
from zoo.tasks.classify import Classify
from zoo.tasks.decode_emg import DecodeEmg
from zoo.tasks.decode_force import DecodeForce
from zoo.tasks.localise import Localise
from zoo.tasks.plasticity import Plasticity
from zoo.tasks.regress import Regress

__all__ = ["Classify", "DecodeEmg", "DecodeForce", "Localise", "Plasticity", "Regress", "Task"]
