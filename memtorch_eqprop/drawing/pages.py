"""Renders pages whose pictures are embedded, so that they need no other file."""

import base64
import io
import platform
from importlib.metadata import version
from typing import Any

import jinja2
from matplotlib.figure import Figure

from memtorch_eqprop.ops.library import KERNELS


def render(package: str, template: str, **values: Any) -> str:
    """Returns one of the package's templates, filled in. In HTML, all values are escaped."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(package),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["address"] = _address
    made_by = (
        f"memtorch-eqprop {version('memtorch-eqprop')} and torch {version('torch')} on "
        f"{platform.system()} {platform.machine()}, with the {KERNELS.name} kernels"
    )
    return templates.get_template(template).render(made_by=made_by, **values)


def _address(picture: Figure | bytes) -> str:
    if isinstance(picture, Figure):
        picture.savefig(file := io.BytesIO(), format="png", dpi=110)
        picture = file.getvalue()
    return f"data:image/png;base64,{base64.b64encode(picture).decode()}"
