"""Parameters that the logs cannot tell apart, and the combinations of them that the logs do fix."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.lumps import combinations, spelled
from ddneural.identification.equations.motion import Values
from ddneural.identification.parameters.equation_error import Search
from ddneural.identification.regression import triangle
from ddneural.problem.validation import SettingError

_DEPENDENT = 1e-7


class Indistinct(SettingError):
    """The logs cannot tell the parameters that are `tied` apart."""

    tied: Sequence[str] = ()


def require_distinct(search: Search, values: Values) -> None:
    if not search.names:
        return
    rows, reach = search.linearised(values)
    reach = np.where(reach > 0, reach, 1.0)
    _, singular, right = np.linalg.svd(triangle(rows.terms) / reach)
    if len(blind := right[singular <= _DEPENDENT]):
        tied = [
            name
            for name, share in zip(search.names, np.linalg.norm(blind, axis=0), strict=True)
            if share > 1e-4
        ]
        raise indistinct(tied, _fixed(search, values, blind / reach, tied), len(blind))


def indistinct(tied: Sequence[str], fixed: Sequence[str], spare: int) -> SettingError:
    if len(tied) == spare:
        cause = (
            f"the logs say nothing about {', '.join(tied)}; give values, or log runs in which these terms act"
        )
    else:
        cause = (
            f"the logs cannot tell {', '.join(tied)} apart"
            + (f": they fix only {' and '.join(fixed)}" if fixed else "")
            + f". Give {spare} of them a value, write the equations with one parameter for each combination, "
            "or log a run in which their terms move independently"
        )
    error = Indistinct(("parameters", tied[0]), cause)
    error.tied = tied
    return error


def _fixed(search: Search, values: Values, blind: Array, tied: list[str]) -> list[str]:
    """Sums of products that no `blind` direction changes, or else ratios of such sums."""
    lumps, tables = search.lumps, [rows.terms * rows.weight for rows in search.rows(values)]
    every = [lump.product for own in lumps.equations for lump in own]
    coefficient = dict(zip(every, lumps.coefficients(values), strict=True))
    change = dict(zip(every, (blind @ lumps.slopes(values, search.names)).T, strict=True))
    fixed = []
    for own, table in zip(lumps.equations, tables, strict=True):
        products = list(dict.fromkeys(lump.product for lump in own if lump.product))
        if not products:
            continue
        # On exact logs the equation itself ties its terms together; these factors keep that out.
        waves = [0 if lump.state is None else lump.state + 1 for lump in own]
        table *= np.cos(np.outer(waves, np.arange(table.shape[1])))
        columns = np.array([table[[lump.product == p for lump in own]].sum(axis=0) for p in products])
        moving: list[tuple[str, Array]] = []
        for sums in combinations(products, columns, _DEPENDENT).values():
            moves = np.array([weight * change[p] for p, weight in sums.items()])
            sizes = max(np.abs(change[p]).max() / abs(coefficient[p] or 1.0) for p in products)
            growth = moves.sum(axis=0) / sum(weight * coefficient[p] for p, weight in sums.items())
            text = " + ".join(f"{weight:.6g}*{spelled(p)}".removeprefix("1*") for p, weight in sums.items())
            text = text.replace("+ -1*", "- ").replace("+ -", "- ")
            named = any(name in tied or name in lumps.functions for p in sums for name, _ in p)
            if np.abs(growth).max() <= 1e-5 * sizes:
                fixed += [text] * named
                continue
            text = text if text.isidentifier() else f"({text})"
            partner = next((t for t, g in moving if np.abs(g - growth).max() <= 1e-5 * sizes), None)
            fixed += [f"{text}/{partner}"] if partner else []
            moving.append((text, growth))
    return list(dict.fromkeys(fixed))
