"""A GIF of the map's activity and the estimate, as a recording plays."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from _somatozoo.files import replacing
from zoo.encoders import SampleHold
from zoo.evaluation.figures import ACCENT, MUTED, OURS
from zoo.evaluation.skin_figures import draw_map_activity, draw_skin
from zoo.network import Spikes
from zoo.readouts import SomatotopicMap
from zoo.readouts.skin_map import OUTPUT

_FRAME_MS, _MOST_FRAMES = 50, 300  # a longer recording is played faster


def write_animation(
    path: Path,
    skin_map: SomatotopicMap,
    signals: np.ndarray,
    rate_hz: float,
    spikes: dict[str, Spikes],
    multitouch: bool,
) -> None:
    """`spikes` are those that the [time, channel] `signals` drew."""
    dt_ms, steps = skin_map.dt_ms, SampleHold(rate_hz, skin_map.dt_ms).steps(len(signals))
    frames = min(math.ceil(steps * dt_ms / _FRAME_MS), _MOST_FRAMES, steps)
    ends = np.linspace(0, steps, frames + 1).round().astype(int)
    activity_hz, estimates_mm = _replay(skin_map, spikes[OUTPUT], ends, multitouch)

    figure = Figure(figsize=(5.6, 5.6), dpi=90, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    skin, traces = figure.subplots(2, 1, height_ratios=(3.5, 1))
    positions_mm, top_hz = skin_map.positions_mm.cpu().numpy(), max(activity_hz.max(), 1)
    style: dict[str, Any] = {"vmin": 0, "vmax": top_hz, "cmap": "Blues"}
    draw_map_activity(skin, positions_mm, activity_hz[0], "activity (Hz)", **style)
    draw_skin(skin, "0.00 s")
    (marks,) = skin.plot([], [], "+", color=ACCENT, markersize=16, mew=2.5, label="estimate")
    # Outside the map, where it would look like a contact.
    figure.legend(frameon=False, loc="outside upper right", fontsize="small", markerscale=0.6)
    shown = np.append(signals, signals[-1:], 0)  # the last sample lasts a period too
    time_s = np.arange(len(shown)) / rate_hz
    traces.plot(time_s, shown, color=MUTED, linewidth=0.6, drawstyle="steps-post")
    traces.set(xlabel="time (s)", ylabel="signals", xlim=(0, time_s[-1]))
    traces.spines[["top", "right"]].set_visible(False)
    cursor, image = traces.axvline(0, color=OURS), skin.collections[0]

    # The axes are drawn once, and only these for each frame.
    moving = (image, marks, cursor, skin.title)
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    background, pictures = canvas.copy_from_bbox(figure.bbox), []
    for end, values_hz, points_mm in zip(ends[1:], activity_hz, estimates_mm, strict=True):
        image.set_array(values_hz)
        marks.set_data(*points_mm.T)
        cursor.set_xdata([end * dt_ms / 1000])
        skin.title.set_text(f"{end * dt_ms / 1000:.2f} s")
        canvas.restore_region(background)
        for artist in moving:
            figure.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(method=Image.Quantize.MAXCOVERAGE))
    with replacing(path) as temporary:
        pictures[0].save(
            temporary, "GIF", save_all=True, append_images=pictures[1:], duration=_FRAME_MS, loop=0
        )


def _replay(
    skin_map: SomatotopicMap, spikes: Spikes, ends: np.ndarray, multitouch: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """At each frame's end: the map as the decoder filters it, and the live positions."""
    decoder, settings = skin_map.decoder(multitouch=multitouch), skin_map.settings
    tau_ms = settings.peak_tau_ms if multitouch else settings.tau_ms
    decay = math.exp(-skin_map.dt_ms / tau_ms)
    step, neuron = spikes.step.cpu().numpy(), spikes.neuron.cpu().numpy()
    activity_hz, estimates_mm = np.zeros((len(ends), len(skin_map.positions_mm))), []
    for frame in range(1, len(ends)):
        start, end = ends[frame - 1 : frame + 1].tolist()
        own = slice(*np.searchsorted(step, [start, end]))
        activity_hz[frame] = activity_hz[frame - 1] * decay ** (end - start)
        np.add.at(activity_hz[frame], neuron[own], 1000 / tau_ms * decay ** (end - 1 - step[own]))
        decoder.push(step[own] - start, neuron[own], end - start)
        estimates_mm.append(np.array([each[-2:] for each in decoder.live]).reshape(-1, 2))
    return activity_hz[1:], estimates_mm
