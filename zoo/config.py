"""A run's YAML config, and the dotted overrides of the command line."""

import copy
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import yaml
from pydantic import Field, NonNegativeFloat, PositiveInt

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing, suggestion
from _somatozoo.settings import Settings
from zoo.registry import bundled_configs


class RunConfig(Settings):
    """The keys that every config has.

    Unknown keys are errors. A config may be in UTF-8, UTF-16 or a Western code page, and `1e-3` is
    a number.

    In `trainer`, callbacks, loggers and plugins are `class_path` entries or, from Python, objects,
    which `config.yaml` can only name. `max_time` counts the whole run, across resumes. `barebones`,
    `limit_test_batches`, `model_registry` and true 16-bit precision are refused.
    """

    left_out_at_default = ("most_epochs", "validations", "baseline_s")

    family: str  # `classifier`, `regressor`, `skin`, `cuneate`, `texture`, `force` or `emg`
    description: str = ""  # for the report and the model's card
    # Of the weights, the order of batches and the noise.
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    # Unless trainer.max_epochs is set, train for enough epochs to make about this
    # many updates, so that one config serves small and large data sets.
    updates: PositiveInt = 5000
    most_epochs: PositiveInt = 300  # the most that `updates` may ask for, on a small data set
    # Unless the trainer says when, validate only about this many times. None: after each epoch.
    validations: PositiveInt | None = None
    # The CPU time after which no further conventional model is tried. 0 fits none.
    baseline_s: NonNegativeFloat = 60.0
    init: str | None = None  # a model whose weights training starts from
    inherit: bool = False  # `model` holds only what is to differ from that model's section
    model: dict[str, Any]  # the family's own section
    data: dict[str, Any] = Field(default_factory=dict)  # see the family's data keys
    trainer: dict[str, Any] = Field(default_factory=dict)  # arguments of Lightning's Trainer

    def plain(self) -> dict[str, Any]:
        return self.model_dump(
            mode="json", exclude={"inherit"} | (set() if self.init else {"init"})
        )

    def inheriting(self, model: Mapping[str, Any]) -> "RunConfig":
        """Return this config with its `model` section laid over that one."""
        return self.model_copy(update={"model": _merged(model, self.model), "inherit": False})

    def as_yaml(self) -> str:
        return yaml.safe_dump(self.plain(), sort_keys=False, default_flow_style=None)


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}


class _Loader(yaml.SafeLoader):
    """Refuses a key given twice, where plain YAML keeps the last in silence."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(
                        f"line {key.start_mark.line + 1} repeats the key '{key.value}'"
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


# YAML 1.1 wants a point and a signed exponent, and would take 1e-3 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def parse_yaml(text: str) -> Any:
    try:
        values = yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _Loader)
    except RecursionError:
        raise InputError(limits.TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:  # such as a date that does not exist
        raise InputError(f"not valid YAML: {error}") from None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise InputError(
            f"not valid YAML{f' at line {mark.line + 1}' if mark else ''}: {problem}"
        ) from None
    limits.check_nesting(values, limits.CONFIG)
    return values


def load_config(name: str | Path, overrides: Mapping[str, Any] | None = None) -> RunConfig:
    """`name` is a file, or a bundled config such as skin/sf_dir."""
    path, bundled = Path(name).expanduser(), bundled_configs()
    if not path.is_file():
        if str(name).removesuffix(".yaml") not in bundled:
            raise InputError(
                f"{name}: no such file or bundled config. {suggestion(str(name), bundled)}"
            )
        path = bundled[str(name).removesuffix(".yaml")]
    with concerning(name):
        with parsing("config"):
            values = parse_yaml(limits.read_text(path, limits.CONFIG))
        if not isinstance(values, dict):
            raise InputError("a config holds the keys family, model, data and trainer")
        values = {key: value for key, value in values.items() if value is not None}
        return RunConfig.parse(with_overrides(values, overrides or {}))


def section(
    name: str, overrides: Mapping[str, Any], values: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """What the overrides that begin with `name.` make of that section's `values`."""
    own = {key: value for key, value in overrides.items() if key.split(".")[0] == name}
    return with_overrides({name: dict(values or {})}, own)[name]


def with_overrides(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `values` with keys like 'data.path' or 'network.projections.0.sign' set."""
    result = copy.deepcopy(dict(values))
    for dotted, value in overrides.items():
        section: Any = result
        *parents, last = dotted.split(".")
        try:
            for key in parents:
                if isinstance(section, dict) and section.get(key) is None:
                    section[key] = {}
                section = section[int(key) if isinstance(section, list) else key]
            section[int(last) if isinstance(section, list) else last] = value
        except (TypeError, ValueError, IndexError):
            raise InputError(f"there is no key '{dotted}'") from None
    return result
