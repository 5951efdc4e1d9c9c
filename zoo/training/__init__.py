"""Train a model from a config, in memory or into a run folder."""

from zoo.training.fit import fit, new_task, prepare
from zoo.training.run_folder import RunFolder

__all__ = ["RunFolder", "fit", "new_task", "prepare"]
