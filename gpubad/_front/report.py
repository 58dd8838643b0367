"""Self-contained HTML pages. Every value passes through Jinja's escaping."""

import base64
import io
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpubad._front import traces
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._spatial.clustering import get_clustering_recommendation

if TYPE_CHECKING:
    from gpubad._front.result import Result


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("gpubad._front"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **values: Any) -> str:
    return str(_templates().get_template(template).render(**values))


def _embedded(figure: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def render_summary(result: "Result") -> str:
    return render("summary.html", result=result)


def render_report(result: "Result", data: Any) -> str:
    from gpubad._front.plots import plot_clustering, plot_result

    if data is None and result.source is not None and Path(result.source).exists():
        data = result.source
    if data is not None:
        said = Description(
            result.sfreq,
            ch_names=result.ch_names,
            ch_types=result.ch_types,
            picks=slice(None),
            reader_options=result.parameters.get("reader_options"),
        )
        data = load_recording(data, said)
    head_map = result.clustering and plot_clustering(
        result._layout(), result.bads, result.clustering, shown=False
    )
    return render(
        "report.html",
        result=result,
        title=Path(result.source).name if result.source else "Recording",
        traces={} if data is None else traces.trace_pairs(result, data),
        width=traces.WIDTH,
        lane=traces.LANE,
        overview=_embedded(plot_result(result, shown=False)),
        head_map=head_map and _embedded(head_map),
        recommendation=get_clustering_recommendation(result.clustering),
    )
