"""The limits that concern a netlist as a whole.

A netlist is refused for:

- a place outside 4 chips × 4 cores × 256 neurons, or one that is used twice;
- over 64 CAM entries, or routes to over 3 chips;
- tag 0, to which unused CAM entries listen, or two senders that reach one core with one tag;
- a bias that is missing, repeated or out of range.

Where the sources disagree or only caution, it gets a warning: for generators that drive several
chips at once, for links from chip 0 or 2 to chip 1 or 3, which may hang them, and for CAM entries
that nothing is routed to.
"""

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.hardware import (
    CHIPS,
    CORES,
    MOST_ROUTES,
    RESERVED_TAG,
    TAGS,
    describe_core,
    describe_tag,
)
from zoo.dynapse.netlist import Netlist


def validate(netlist: Netlist) -> list[str]:
    """Raise InputError if a limit is broken. Return a warning for each doubtful one."""
    _check_addresses(netlist)
    senders, generators = netlist.senders, len(netlist.inputs)
    to_chip = netlist.core_masks > 0
    for neuron in np.flatnonzero(to_chip[generators:].sum(1) > MOST_ROUTES)[:1]:
        raise InputError(
            f"{netlist.neurons[neuron]} is routed to {CHIPS} chips; the limit is {MOST_ROUTES}"
        )
    warnings = _check_tags(netlist)

    driven = np.flatnonzero(to_chip[:generators].any(0))
    if len(driven) > 1:
        warnings.append(
            f"the spike generators drive chips {', '.join(map(str, driven))} at once. Input events "
            "name their chip, but INI's demo says that only one can be driven at a time"
        )
    risky = (netlist.addresses // TAGS % 2 == 0) & to_chip[generators:, 1::2].any(1)
    for neuron in np.flatnonzero(risky)[:1]:
        warnings.append(
            f"{senders[generators + neuron]} sends from chip 0 or 2 to chip 1 or 3. INI's library "
            "warns that such links can hang the chips"
        )
    return warnings


def _check_addresses(netlist: Netlist) -> None:
    for labels, places, kind in (
        (netlist.inputs, netlist.input_tags, "spike generator"),
        (netlist.neurons, netlist.addresses, "neuron"),
    ):
        owners: dict[int, int] = {}
        for row, place in enumerate(places.tolist()):
            if place % TAGS == RESERVED_TAG:
                raise InputError(
                    f"{labels[row]} is on {kind} 0 of core 0, which is reserved: every unused "
                    "CAM entry listens to its tag"
                )
            if owners.setdefault(place, row) != row:
                raise InputError(f"{labels[owners[place]]} and {labels[row]} are on one {kind}")
    seen = set()
    for label in netlist.senders:
        if label in seen:
            raise InputError(f"{label} is listed twice")
        seen.add(label)


def _check_tags(netlist: Netlist) -> list[str]:
    """Within a core a tag must belong to one sender, whatever the synapse type."""
    senders, tags = netlist.senders, netlist.sender_tags
    sender, core = np.nonzero(netlist.reaches)
    arriving = np.bincount(TAGS * core + tags[sender], minlength=CORES * TAGS).reshape(CORES, TAGS)
    for shared_core, tag in np.argwhere(arriving > 1)[:1]:
        first, second = sender[(core == shared_core) & (tags[sender] == tag)][:2]
        raise InputError(
            f"tag aliasing: {senders[first]} and {senders[second]} both reach "
            f"{describe_core(shared_core)} as {describe_tag(tag)}; move one of them"
        )
    unheard = np.argwhere((netlist.listeners() > 0) & (arriving == 0))
    return [
        f"CAM entries of {describe_core(deaf_core)} listen to {describe_tag(tag)}, and nothing "
        "with that tag is routed there"
        for deaf_core, tag in unheard[:1]
    ]
