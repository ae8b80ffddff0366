"""What a result keeps of a measurement info: the sensors, but no name, date or history."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import mne

CODE_FIELDS = ("kind", "coil_type", "unit", "unit_mul", "coord_frame")
_POINT_FIELDS = ("kind", "ident", "coord_frame")


@dataclass(frozen=True, eq=False)
class Sensors:
    """Every channel of a recording, in plain arrays that outlive MNE's own classes."""

    names: tuple[str, ...]
    codes: np.ndarray  # (n_channels, 5) FIF constants, in the order of CODE_FIELDS
    locations: np.ndarray  # (n_channels, 12) MNE's "loc"; the first three are the position in m
    point_codes: np.ndarray  # (n_points, 3) kind, ident and frame of each digitised point
    points: np.ndarray  # (n_points, 3)
    device_to_head: np.ndarray | None  # (4, 4)
    sfreq: float
    kit_system_id: int | None  # picks the neighbour template of a KIT system

    @classmethod
    def of(cls, info: mne.Info) -> Sensors:
        """Copy the sensors out of an info."""
        channels, points, transform = info["chs"], info["dig"] or [], info["dev_head_t"]
        kit = info.get("kit_system_id")
        return cls(
            names=tuple(str(name) for name in info["ch_names"]),
            codes=np.array([[ch[field] for field in CODE_FIELDS] for ch in channels], np.int64),
            locations=np.array([ch["loc"] for ch in channels], float),
            point_codes=np.array(
                [[point[field] for field in _POINT_FIELDS] for point in points], np.int64
            ).reshape(-1, 3),
            points=np.array([point["r"] for point in points], float).reshape(-1, 3),
            device_to_head=None if transform is None else np.array(transform["trans"], float),
            sfreq=float(info["sfreq"]),
            kit_system_id=None if kit is None else int(kit),
        )

    def rows(self, names: Sequence[str]) -> np.ndarray:
        """Return where the named channels are."""
        row = {name: index for index, name in enumerate(self.names)}
        return np.array([row[name] for name in names], np.intp)

    def located(self, names: Sequence[str]) -> np.ndarray:
        """Tell which of the named channels have a position."""
        positions = self.locations[self.rows(names), :3]
        return np.isfinite(positions).all(axis=1) & positions.any(axis=1)

    def merged(self, regions: Mapping[str, Sequence[str]]) -> Sensors:
        """Make one sensor of each region: of its channels' type, and at their centre."""
        firsts = self.rows([names[0] for names in regions.values()])
        locations = self.locations[firsts].copy()
        for location, names in zip(locations, regions.values(), strict=True):
            positions = self.locations[self.rows(names), :3][self.located(names)]
            location[:3] = positions.mean(axis=0) if len(positions) else np.nan
        return replace(self, names=tuple(regions), codes=self.codes[firsts], locations=locations)

    def to_info(self, names: Sequence[str], sfreq: float | None = None) -> mne.Info:
        """Make an info of the named channels.

        It has no bads and no projectors: MNE's plots would shift a mask past the first, and
        apply the second to the statistic.
        """
        import mne

        fields: dict[str, Any] = dict(mne.create_info(list(names), sfreq or self.sfreq))
        for channel, row in zip(fields["chs"], self.rows(names), strict=True):
            channel.update(zip(CODE_FIELDS, self.codes[row].tolist(), strict=True))
            channel["loc"] = self.locations[row].copy()
        points = [
            dict(zip(_POINT_FIELDS, codes.tolist(), strict=True), r=point.copy())
            for codes, point in zip(self.point_codes, self.points, strict=True)
        ]
        fields.update(dig=points or None, kit_system_id=self.kit_system_id)
        if self.device_to_head is not None:
            fields["dev_head_t"] = mne.Transform("meg", "head", self.device_to_head.copy())
        return mne.Info(**fields)
