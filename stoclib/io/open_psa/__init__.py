"""Read fault trees in the Open-PSA Model Exchange Format.

documents           the files and their includes
definitions         names, paths and privacy
fault_tree_layer    gates and events; `common_causes` expands the groups
stochastic_layer    expressions and parameters; `time_units` chooses the unit of time, and `dimensions` checks units
"""

from typing import Any

from ... import _limits
from ...reliability.trees.tree import FaultTree
from .definitions import Definitions
from .documents import Documents, name_of
from .fault_tree_layer import LogicReader


def read_fault_tree(path: Any, top: str | None = None, *, max_nodes: int = _limits.TREE_NODES) -> FaultTree:
    """Read a fault tree from one or more Open-PSA files, plain or compressed.

    Parameters
    ----------
    path : path-like, file, or a list of them
        The files of the model. :ref:`open-psa` says what they may hold.
    top : str, optional
        The name or the path of the top gate. By default it is the only gate that is not an input of another.
    max_nodes : int
        The most nodes that the binary decision diagram may use while it is built.

    Returns
    -------
    FaultTree
        The tree. Its time is in hours, unless all that the top gate needs is in years. Its `repr` says which.

    Raises
    ------
    ValueError
        If the top gate needs anything that is wrong, or that is not supported. The message names the element and
        its line.
    OSError
        If a file cannot be read.

    Warns
    -----
    FitWarning
        If an element can be read in several ways. The message says which was taken.

    Examples
    --------
    >>> from pathlib import Path
    >>> import stoclib
    >>> _ = Path("tree.xml").write_text('''<opsa-mef><define-fault-tree name="plant">
    ...   <define-gate name="top"><and><basic-event name="a"/><basic-event name="b"/></and></define-gate>
    ...   <define-basic-event name="a"><float value="0.1"/></define-basic-event>
    ...   <define-basic-event name="b"><float value="0.2"/></define-basic-event>
    ... </define-fault-tree></opsa-mef>''')
    >>> print(f"{stoclib.read_fault_tree('tree.xml').probability():.4f}")
    0.0200
    """
    paths = list(path) if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ValueError("path must be a file or a list of files, but the list is empty")
    names = ", ".join(map(name_of, paths))
    try:
        tree, components, time_unit = LogicReader(Definitions(Documents(paths).roots)).tree(top)
        return FaultTree(tree, components, max_nodes=max_nodes)._timed_in(time_unit)
    except RecursionError:
        raise ValueError(f"{names}: its elements or its parameters are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{names}: {error}") from None
