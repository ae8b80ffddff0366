"""The fields of a feature space in a result file.

Every field is spelled out, so that renaming an attribute cannot change the format.
"""

from __future__ import annotations

from typing import Any

from mne_lme.study.space import FeatureSpace, Sources
from mne_lme.study.space.sensors import Sensors

Payload = dict[str, Any]


def space_to_payload(space: FeatureSpace) -> Payload:
    """Describe a feature space, with the whole montage that its adjacency is built on."""
    sources = space.sources
    return {
        "kind": space.kind,
        "shape": space.shape,
        "times": space.times,
        "freqs": space.freqs,
        "channels": space.picks,
        "method": space.method,
        "sensors": space.sensors and _sensors_to_payload(space.sensors),
        "regions": space.regions and list(space.regions.items()),
        "montage": space.montage and _sensors_to_payload(space.montage),
        "windows": space.windows and list(space.windows.items()),
        "tstep": space.tstep,
        "sources": sources
        and {
            "kind": sources.kind,
            "vertices": sources.vertices,
            "subject": sources.subject,
            "tstep": sources.tstep,
        },
    }


def space_from_payload(payload: Payload) -> FeatureSpace:
    """Rebuild a feature space."""
    sensors, sources, channels = payload["sensors"], payload["sources"], payload["channels"]
    # Version 1 has no regions and no windows.
    regions, montage, windows = (payload.get(name) for name in ("regions", "montage", "windows"))
    for axis in (payload["times"], payload["freqs"]):
        if axis is not None:
            axis.flags.writeable = False
    return FeatureSpace(
        kind=payload["kind"],
        shape=tuple(payload["shape"]),
        times=payload["times"],
        freqs=payload["freqs"],
        picks=channels and tuple(channels),
        method=payload["method"],
        sensors=sensors and _sensors_from_payload(sensors),
        regions=regions and {name: tuple(members) for name, members in regions},
        montage=montage and _sensors_from_payload(montage),
        windows=windows and {name: (start, stop) for name, (start, stop) in windows},
        tstep=payload.get("tstep"),
        sources=sources
        and Sources(
            kind=sources["kind"],
            vertices=tuple(sources["vertices"]),
            subject=sources["subject"],
            tstep=sources["tstep"],
        ),
    )


def _sensors_to_payload(sensors: Sensors) -> Payload:
    return {
        "names": sensors.names,
        "codes": sensors.codes,
        "locations": sensors.locations,
        "point_codes": sensors.point_codes,
        "points": sensors.points,
        "device_to_head": sensors.device_to_head,
        "sfreq": sensors.sfreq,
        "kit_system_id": sensors.kit_system_id,
    }


def _sensors_from_payload(payload: Payload) -> Sensors:
    return Sensors(
        names=tuple(payload["names"]),
        codes=payload["codes"],
        locations=payload["locations"],
        point_codes=payload["point_codes"],
        points=payload["points"],
        device_to_head=payload["device_to_head"],
        sfreq=payload["sfreq"],
        kit_system_id=payload["kit_system_id"],
    )
