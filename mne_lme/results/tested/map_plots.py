"""The plots of a tested map, and its results paragraph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_lme.figures import erp, overview, topomaps, window_means
from mne_lme.figures.traces import Look
from mne_lme.figures.view import MapView
from mne_lme.model.stats.multiplicity import check_level
from mne_lme.results.tested import map_focus, map_prose, map_text, map_waves
from mne_lme.results.tested.tested_values import TestedValues
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import check_option

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure


class MapPlots(TestedValues):
    """The methods of `StatMap` that draw it, or put it into words."""

    @fill_doc
    def describe(self, level: float = 0.95) -> str:
        """Write a results paragraph: what was tested, what was found, and how large it is.

        It gives estimates in units such as µV and ms with their intervals, degrees of freedom and
        p-values, and says what the correction does not show.

        Parameters
        ----------
        %(level)s

        Returns
        -------
        str
            The paragraph. It reports the first three clusters or, of a few regions and windows,
            every one.
        """
        check_level(level)
        return map_prose.describe(self, float(level))

    @fill_doc
    def plot_erp(
        self,
        picks: Any = None,
        *,
        regions: Mapping[str, Any] | None = None,
        cluster: int | None = None,
        subjects: bool = False,
        level: float = 0.95,
        simultaneous: bool = True,
        negative_up: bool = False,
        inset: bool = True,
        title: str | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> Figure:
        """Draw the conditions above their difference, with its band and a bar of significance.

        By default it shows the mean over the channels of the most significant cluster or, if there
        is none, the channel with the smallest p-value. A result over windows has a panel for each
        window, with points in place of waves. Panels of one unit share their scales.

        Parameters
        ----------
        picks : str | list | None
            Channel names, types or indices, each to draw on its own; for source estimates and
            arrays, rows of the map.
        regions : dict | None
            Means over channels to draw, as in ``{"left": ["P7", "PO7"]}``.
        cluster : int | None
            The cluster to draw, numbered as in :meth:`cluster_table`.
        subjects : bool
            Whether to draw each subject's own effect.
        %(level)s
        simultaneous : bool
            Whether the band holds for the whole wave at once, or for each sample on its own.
        negative_up : bool
            Whether negative values point upwards.
        inset : bool
            Whether to show the channels on a head, where they have positions.
        %(title)s
        axes : matplotlib.axes.Axes | array-like | None
            Two axes for each panel: all those for the conditions and then all those for the
            effects, as ``plt.subplots(2, n)`` gives them. One axes for each panel takes both.
        %(show)s

        %(returns_figure)s
        """
        check_level(level)
        wanted = map_waves.Wanted(
            picks=picks,
            regions=regions,
            cluster=cluster,
            subjects=subjects,
            level=level,
            simultaneous=simultaneous,
            inset=inset,
        )
        panels = map_waves.traces(self, wanted)
        look = Look(
            title=map_text.heading(self) if title is None else title,
            caption=map_waves.caption(self, panels, wanted),
            effect_name=map_focus.effect_name(self),
            signed=self.analysis.signed,
            negative_up=negative_up,
        )
        if not map_waves.as_points(self.space):
            return erp.plot_erp(self.space, [one for (one,) in panels], look, axes=axes, show=show)
        titles, alpha = map_waves.panel_titles(self.space), self.analysis.alpha
        return window_means.plot_windows(
            self.space, panels, titles, look, alpha=alpha, axes=axes, show=show
        )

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
            none, those of the largest statistics. A result over windows takes their names, and
            None draws them all.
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

        Epochs, spectra and 1-D arrays give curves, bold where significant, and windows give a
        panel each. Other maps give an image.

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
            per=map_focus.covariates(self),
            response=map_focus.response(self),
            vlim=vlim,
            cmap=cmap,
        )
