"""Figures of what was read from a file, and of the motor units found in it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.evaluation.figures import ACCENT, INK, MUTED, OURS, new_figure, plain
from zoo.evaluation.report import picture_of

_MOST_CHANNELS = 64
_COLUMNS_OF_PIXELS = 2000
_UNITS_IN_A_ROW = 4


def write_figure(path: Path, figure: Figure) -> None:
    """Write the figure in the format that the name ends in, by default PNG."""
    kind = path.suffix.lower()[1:] or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: end the figure's name with .png, .svg or .pdf")
    with replacing(path) as temporary, temporary.open("wb") as file:
        if kind == "png":
            file.write(picture_of(figure).png)  # which finds fonts for names in any script
        else:
            figure.savefig(file, format=kind)


def action_potentials(
    units: Sequence[Any], trains_s: Sequence[np.ndarray], rate_hz: float
) -> Figure:
    """Draw each unit's spike-triggered mean on all electrodes, and below it its discharge rate."""
    columns = min(len(units), _UNITS_IN_A_ROW)
    rows = -(-len(units) // columns)
    figure, axes = new_figure(2 * rows, columns, 3.4 * rows, height_ratios=[2, 1] * rows)
    panels = axes.reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    for number, ((shape, firing), unit, train_s) in enumerate(
        zip(panels, units, trains_s, strict=False)
    ):
        potential, largest = unit.action_potential, int(unit.spans.argmax())
        potential = potential - potential.mean(0)
        time_ms = 1000 * (np.arange(len(potential)) - len(potential) // 2) / rate_hz
        shape.plot(time_ms, potential, color=MUTED, linewidth=0.5)
        shape.plot(time_ms, potential[:, largest], color=OURS, linewidth=1.6)
        clarity = "" if unit.pulse_to_noise_db is None else f", {unit.pulse_to_noise_db:.1f} dB"
        shape.set_title(
            f"unit {number}: {len(train_s)} spikes{clarity}\n"
            f"spans {unit.spans[largest]:.3g} on channel {largest}",
            fontsize="medium",
        )
        shape.set_xlabel("ms from the spike")
        firing.plot(train_s[1:], 1 / np.diff(train_s), ".", color=INK, markersize=3)
        firing.set(xlabel="time (s)", ylim=(0, None))
        firing.set_xlim(0, max(each.max(initial=1) for each in trains_s))
        if not number % columns:
            shape.set_ylabel("EMG"), firing.set_ylabel("rate (Hz)")
    for spare in panels[len(units) :].ravel():
        spare.set_visible(False)
    return figure


def recording_figure(title: str, view: Any) -> Figure:
    """Draw an inspected file's signals, spikes and force, as far as it has them."""
    parts = [name for name in ("signals", "spikes", "force") if getattr(view, name) is not None]
    channels = min(view.signals.shape[1], _MOST_CHANNELS) if view.signals is not None else 0
    heights = [
        {"signals": 1.5 + 0.17 * channels, "spikes": 2.5, "force": 1.3}[name] for name in parts
    ]
    figure, axes = new_figure(len(parts), 1, 0.8 + sum(heights), sharex=True, height_ratios=heights)
    figure.suptitle(plain(title))
    for name, each in zip(parts, axes, strict=True):
        if name == "signals":
            _draw_channels(each, view)
        elif name == "spikes":
            each.plot(*view.spikes, "|", color=INK, markersize=4, markeredgewidth=0.6)
            each.set_ylabel("unit or channel")
            each.yaxis.get_major_locator().set_params(integer=True)
        else:
            each.plot(*_envelope(view.force, view.force_rate_hz), linewidth=0.9)
            each.set_ylabel("force")
    axes[-1].set_xlabel("time (s)" if view.rate_hz or view.signals is None else "sample")
    return figure


def _draw_channels(axes: Axes, view: Any) -> None:
    """One above the other and on one scale, so that a dead or a loud channel shows."""
    shown = np.unique(np.linspace(0, view.signals.shape[1] - 1, _MOST_CHANNELS).astype(int))
    time_s, values = _envelope(view.signals[:, shown], view.rate_hz)
    values = values - np.median(values, 0)
    spacing = np.quantile(np.nan_to_num(np.ptp(values, axis=0)), 0.8) or 1
    axes.plot(time_s, values / spacing - np.arange(len(shown)), color=OURS, linewidth=0.6)
    names = [plain(view.channel_names[k]) if view.channel_names else str(k) for k in shown]
    axes.set_yticks(-np.arange(len(shown)), names, fontsize="x-small")
    axes.set_ylabel(f"channels, {float(f'{spacing:.3g}'):g} apart")
    axes.margins(y=0.01)
    for start in view.trial_starts[1:]:
        axes.axvline(start / (view.rate_hz or 1), color=ACCENT, linewidth=0.4, alpha=0.5)


def _envelope(values: np.ndarray, rate_hz: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return times and [point, channel] values that look as all of the samples would."""
    starts = np.arange(0, len(values), len(values) // _COLUMNS_OF_PIXELS + 1)
    ends = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], 1)
    return starts.repeat(2) / (rate_hz or 1), ends.reshape(-1, values.shape[1]).astype(float)
