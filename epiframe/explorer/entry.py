"""The two ways in: `explore` for a notebook, and `serve` for the command."""

import asyncio
import contextlib
import functools
import importlib.util
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from epiframe.errors import ModelError
from epiframe.explorer.choosing import Sliders
from epiframe.explorer.exploration import Exploration
from epiframe.explorer.script import Script, Source
from epiframe.explorer.session import Opening, Session, opening_of
from epiframe.hints import Moment, Whole
from epiframe.model import Model, definition_of
from epiframe.modeling.expressions.trees import Expression
from epiframe.pickling import stored
from epiframe.simulation.options import Interventions, SimulateOptions


def _require_extra() -> None:
    try:
        for name in ("bokeh", "panel"):
            if importlib.util.find_spec(name) is None:
                importlib.import_module(name)
    except ImportError as missing:
        raise ModelError(
            "The explorer needs Panel and Bokeh. In a clone of epiframe, run "
            'pip install ".[explore]"; or anywhere, pip install panel bokeh.'
        ) from missing


def _kept(given: Any) -> Any:
    """Copy a dict or a list, and turn what can be read only once into a list."""
    if isinstance(given, Mapping):
        return dict(given)
    is_several = isinstance(given, Iterable) and not isinstance(given, (str, Expression))
    return list(given) if is_several else given


@stored("explorer")
class Explorer:
    """What `explore` returns. A notebook shows it as a page, and `show` opens it in a browser."""

    def __init__(  # noqa: PLR0913
        self,
        model: Model,
        until: Moment,
        sliders: Sliders | None,
        interventions: Interventions | None,
        options: SimulateOptions,
        source: Source | None = None,
    ) -> None:
        _require_extra()
        self._model, self._until, self._source = model, until, source
        self._sliders, self._interventions = _kept(sliders), _kept(interventions)
        self._options: dict[str, Any] = dict(options)
        _ = self._shared  # so that a mistake is raised at the user's line

    @functools.cached_property
    def _shared(self) -> tuple[Exploration, Opening, Script]:
        given, options = self._interventions, self._options
        exploration = Exploration(self._model, self._until, self._sliders, given, options)
        script = Script(exploration, given, options.get("outcomes"), self._source)
        return exploration, opening_of(exploration), script

    def _new_page(self) -> Any:
        _require_extra()
        from epiframe.explorer.page import Page  # noqa: PLC0415 (it needs the extra)

        exploration, opening, script = self._shared
        return Page(Session(exploration, opening), script).root

    def __panel__(self) -> Any:
        root = self._new_page()
        return importlib.import_module("panel").pane.Bokeh(root, sizing_mode="stretch_width")

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> Any:
        page = self.__panel__()
        importlib.import_module("panel").extension(inline=True)  # so that it needs no network
        return page._repr_mimebundle_(include, exclude)

    def show(self, port: Whole = 0, *, open_browser: bool = True) -> None:
        """Serve the page to this computer alone, until Ctrl-C. It is for a script.

        Parameters
        ----------
        port : int
            Any that is free, by default.
        open_browser : bool
            Whether to open the page, besides printing its address.

        Examples
        --------
        >>> import epiframe as ef
        >>> ef.explore(ef.models.SIR(), 100).show()  # doctest: +SKIP
        """
        if isinstance(port, bool) or port not in range(2**16):
            raise ModelError(f"port is a whole number up to 65535, not {port!r}.")
        with contextlib.suppress(RuntimeError):
            asyncio.get_running_loop()
            raise ModelError("show() is for a script. In a notebook, end a cell with explore(...).")
        self._new_page()  # the first is slow, so it is made before anyone is waiting
        from epiframe.explorer.server import serve_pages  # noqa: PLC0415 (it needs the extra)

        title = f"{definition_of(self._model).title} · epiframe"
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(serve_pages(self._new_page, title, int(port), open_browser=open_browser))

    def __repr__(self) -> str:
        title = definition_of(self._model).title
        return f"<Explorer of {title}: a notebook shows it, and .show() opens it in a browser>"


def explore(
    model: Model,
    until: "Moment",
    sliders: "Sliders | None" = None,
    interventions: "Interventions | None" = (),
    **options: Unpack[SimulateOptions],
) -> Explorer:
    """Show a model with sliders, in a notebook. It needs the ``explore`` extra.

    Parameters
    ----------
    model : Model
    until : number or date
    sliders : list or dict, optional
        The numbers that get a slider, each with a range ``(low, high)`` or None if it is a dict:
        parameters, initial values, ``"gamma.sel(age='65+')"``, an intervention's name, or one of
        its numbers, as ``"lockdown.duration"``. By default, all but the initial values.
    interventions : list of Intervention
        Each gets a switch, as do those that are parts of the model.
    **options
        As for `Simulator`: solver, start, record_every, outcomes and seed.

    Returns
    -------
    Explorer
        A notebook shows it when it ends a cell. In a script, call its ``show()``.

    Examples
    --------
    >>> import epiframe as ef
    >>> masks = ef.Intervention(ef.Scale("beta", 0.5), name="masks", start=10, duration=30)
    >>> ef.explore(ef.models.SIR(), 100, {"beta": (0.1, 1), "masks": None}, [masks])
    <Explorer of SIR: a notebook shows it, and .show() opens it in a browser>
    """
    return Explorer(model, until, sliders, interventions, options)


def serve(  # noqa: PLR0913
    model: Model,
    until: Moment,
    *,
    interventions: Interventions | None = (),
    port: int = 0,
    open_browser: bool = True,
    source: tuple[str, Model] | None = None,
    **options: Unpack[SimulateOptions],
) -> None:
    """Serve the explorer until Ctrl-C. `source` is what the command was given, and found there."""
    found = Source(*source) if source else None
    Explorer(model, until, None, interventions, options, found).show(
        port, open_browser=open_browser
    )
