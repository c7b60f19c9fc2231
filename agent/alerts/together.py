"""One alert for many meters that fail together, since they then share a cause."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from ...connectors.domain.ids import groups_of

_ALL_OF, _HALF_OF = 3, 10  # the fewest that are together: if they are all of a group, and if they are half
_HOLDING_SHARE = 0.1


def together(
    failing: Collection[str], meters: Collection[str], held: Collection[str]
) -> Iterator[tuple[str, list[str]]]:
    """Each group that stands for some of the failing meters, or "" for the fleet, with those meters.

    It is the smallest group that has them. One that is `held` stands for its members until few of them are left, so
    that meters which come back one by one do not each get an alert.
    """
    if len(failing) < _ALL_OF:
        return
    members, sizes, taken = _by_group(failing), _by_group(meters), set[str]()
    for group in sorted(members, key=lambda group: (group not in held, -len(members[group]), -len(group))):
        own, size = [meter for meter in members[group] if meter not in taken], len(sizes[group])
        if group in held:
            is_together = len(own) >= max(_ALL_OF, _HOLDING_SHARE * size)
        else:
            is_together = len(own) >= (_ALL_OF if len(own) == size else max(_HALF_OF, size / 2))
        if is_together:
            taken.update(own)
            yield group, own


def _by_group(meters: Collection[str]) -> dict[str, list[str]]:
    members = defaultdict(list)
    for meter in meters:
        for group in ("", *groups_of(meter), meter):
            members[group].append(meter)
    return members
