"""The plots of a tested map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.results.tested import map_text
from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import check_option
from mne_lme.viz import overview, topomaps
from mne_lme.viz.view import MapView

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure


class MapPlots(TestedValues):
    """The methods of `StatMap` that draw it."""

    @fill_doc
    def plot_topomap(
        self,
        times: Any = None,
        *,
        freqs: Any = None,
        kind: str = "stat",
        ch_type: str | None = None,
        average: float | None = None,
        vlim: tuple[float | None, float | None] = (None, None),
        cmap: Any = None,
        title: str | None = None,
        axes: Any = None,
        show: bool = True,
        **topomap_args: Any,
    ) -> Figure:
        """Draw scalp maps with the significant sensors marked, a row for each channel type.

        Parameters
        ----------
        times : float | array-like | None
            The times in seconds. None picks up to five significant moments or, if there are
            none, those of the largest statistics.
        freqs : float | array-like | None
            The frequencies in Hz, for spectra and time-frequency maps. They pair up with
            ``times``; where one of the two is None, the strongest point supplies it.
        %(kind)s
        %(ch_type)s
        average : float | None
            The width in seconds of a window to average around each time. A sensor is marked
            if it is significant anywhere in the window.
        %(vlim)s
        %(cmap)s
        %(title)s
        axes : matplotlib.axes.Axes | list | None
            Axes to draw one channel type into: one a map, and optionally one for the colour bar.
        %(show)s
        **topomap_args
            Passed to :func:`mne.viz.plot_topomap`, such as ``sphere`` or ``mask_params``.
            ``show_names=True`` labels the sensors.

        %(returns_figure)s
        """
        view = self._view(kind, vlim, cmap, title)
        request = topomaps.Request(times, freqs, average, ch_type, topomap_args)
        return topomaps.plot_topomap(view, request, axes=axes, show=show)

    @fill_doc
    def plot_joint(
        self,
        times: Any = None,
        *,
        freqs: Any = None,
        kind: str = "stat",
        ch_type: str | None = None,
        vlim: tuple[float | None, float | None] = (None, None),
        cmap: Any = None,
        title: str | None = None,
        topomap_args: dict[str, Any] | None = None,
        show: bool = True,
    ) -> Figure | list[Figure]:
        """Draw scalp maps above each channel's curve, or above a time-frequency image.

        Parameters
        ----------
        times : float | array-like | None
            The times of the scalp maps, as in :meth:`plot_topomap`.
        freqs : float | array-like | None
            Their frequencies, as in :meth:`plot_topomap`.
        %(kind)s
        %(ch_type)s
        %(vlim)s
        %(cmap)s
        %(title)s
        topomap_args : dict | None
            Passed to :func:`mne.viz.plot_topomap`.
        %(show)s

        Returns
        -------
        matplotlib.figure.Figure | list
            The figure or, as in MNE, a list of one for each of several channel types.
        """
        request = topomaps.Request(times, freqs, None, ch_type, topomap_args or {})
        return topomaps.plot_joint(self._view(kind, vlim, cmap, title), request, show=show)

    @fill_doc
    def plot_image(
        self,
        *,
        kind: str = "stat",
        picks: Any = None,
        vlim: tuple[float | None, float | None] = (None, None),
        cmap: Any = None,
        title: str | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> Figure:
        """Draw the map as an image, outlined where significant and pale elsewhere.

        A map of more than two axes shows, at each point of the last two, its strongest value.

        Parameters
        ----------
        %(kind)s
        picks : str | list | None
            Channel names, types or indices, in the order to draw them. None is all.
        %(vlim)s
        %(cmap)s
        %(title)s
        axes : matplotlib.axes.Axes | list | None
            Axes to draw into, one for each channel type.
        %(show)s

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each channel type.
        """
        view = self._view(kind, vlim, cmap, title)
        return overview.plot_image(view, picks=picks, axes=axes, show=show)

    @fill_doc
    def plot(
        self,
        *,
        kind: str = "stat",
        picks: Any = None,
        src: mne.SourceSpaces | None = None,
        title: str | None = None,
        show: bool = True,
    ) -> Figure:
        """Draw an overview that suits the data.

        Epochs, spectra and 1-D arrays give curves, bold where significant. Other maps give
        an image.

        Parameters
        ----------
        %(kind)s
        %(picks:plot)s
        src : mne.SourceSpaces | None
            For source estimates, their source space. It adds three see-through views of the
            brain at the strongest moment.
        %(title)s
        %(show)s

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each channel type.
        """
        view = self._view(kind, (None, None), None, title)
        return overview.plot(view, picks=picks, src=src, show=show)

    def _values(self, kind: str) -> np.ndarray:
        check_option("kind", kind, ("stat", "effect", "p", "-log10p"))
        if kind == "-log10p":
            return 0.0 - np.log10(np.maximum(self.p_values, np.finfo(float).tiny))
        return {"stat": self.stat, "effect": self.effect, "p": self.p_values}[kind]

    def _name(self, kind: str) -> str:
        return self.analysis.stat_name if kind == "stat" else kind

    def _view(self, kind: str, vlim: tuple, cmap: Any, title: str | None) -> MapView:
        return MapView(
            space=self.space,
            values=self._values(kind),
            stat=self.stat,
            mask=self.mask,
            cluster_labels=self.cluster_labels,
            kind=kind,
            stat_name=self.analysis.stat_name,
            has_sign=self.analysis.signed,
            title=map_text.heading(self, kind) if title is None else title,
            criterion=map_text.criterion(self.analysis),
            verdict=None if self.mask.any() else map_text.nothing_found(self),
            vlim=vlim,
            cmap=cmap,
        )
