"""The explorer: a model with sliders, in a notebook or a browser.

An `Exploration` is what was given, and is shared. Each tab has a `Session`, which holds its
`Settings` and their runs, and a `Page`, which shows them. Only the page and the server need Bokeh,
and only a notebook needs Panel.
"""

from epiframe.explorer.entry import explore, serve

__all__ = ["explore", "serve"]
