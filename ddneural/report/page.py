"""report.html: one offline page that says what was proved and shows how the controller behaves."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import cache
from importlib import metadata, resources

import jinja2
from matplotlib.figure import Figure

from ddneural.report import equation_tables, facts
from ddneural.report.figures import drawings
from ddneural.report.simulated import comparison_of
from ddneural.report.style import house_style
from ddneural.result import Result
from ddneural.sims.performance.guarantee import Guarantee, rounded
from ddneural.system.estimator import estimator_of
from ddneural.system.timing import timing_of

# After a Ctrl-C, these parts are begun only so many seconds later.
_LATEST_SIMULATION, _LATEST_PICTURE = 1.0, 2.0
_UNDRAWN = (
    "Figures are left out, since the run was interrupted. "
    "In Python, `ddneural.save(ddneural.load(folder), folder)` draws them."
)


def render_report(result: Result, hurried: bool = False, waited: Callable[[], float] = float) -> str:
    """The page. A part that cannot be made is named on it, and the rest is kept.

    Above two states the simulation takes many seconds, so a `hurried` page leaves it out, and so does
    one whose reader is waiting to hear why there is no proof. `waited` gives the seconds since a Ctrl-C.
    """
    comparison, pictures, missing = None, {}, []
    with warnings.catch_warnings(), house_style():
        # Glyphs that Matplotlib's font lacks are the browser's to find, and wild candidates overflow.
        warnings.simplefilter("ignore")
        try:
            quick = len(result.model.states) <= 2 and waited() < _LATEST_SIMULATION
            if quick or (result.certificate.certified and not hurried):
                comparison = comparison_of(result)
            elif result.design is not None:
                missing.append("The closed loop was not simulated here; `ddneural simulate` does that.")
        except Exception as error:
            missing.append(f"The closed loop could not be simulated: {error}")
        for name, draw in drawings(result, comparison).items() if result.model.terms else ():
            if waited() > _LATEST_PICTURE:
                missing.append(_UNDRAWN)
                break
            try:
                pictures[name] = _picture(draw)
            except Exception as error:
                missing.append(f"The figure “{name.replace('_', ' ')}” could not be drawn: {error}")
    page = template().render(
        result=result,
        problem=result.problem,
        model=result.model,
        certificate=result.certificate,
        fit=result.fit,
        facts=facts,
        tables=equation_tables,
        comparison=comparison,
        proved=Guarantee.of(result).table(),
        timing=timing_of(result.problem, result.model),
        estimator=estimator_of(result.model),
        pictures=pictures,
        missing=missing,
        version=metadata.version("ddneural"),
    )
    # Python keeps the bytes of a file's name that are not UTF-8 as characters that no file can hold.
    return page.encode(errors="replace").decode()


def _picture(draw: Callable[[], Figure]) -> str:
    """As the source of an <img>, where no script can run and no two figures share an id."""
    svg = io.BytesIO()
    draw().savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@cache
def template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = _number
    source = resources.files("ddneural.report").joinpath("report.html.j2").read_text(encoding="utf-8")
    return environment.from_string(source)


def _number(value: float | None, digits: int = 4, up: bool | None = None) -> str:
    if value is None:
        return "–"
    value = value if up is None else rounded(value, digits, up)
    return f"{value + 0.0:.{digits}g}".replace("-", "−")
