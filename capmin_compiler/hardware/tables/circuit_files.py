"""This module reads and writes the TOML files that describe a circuit or an accelerator."""

import json
import re
import tomllib
from typing import Any

from capmin_compiler.ops.errors import OptionError, require


def settings_in(text: str, example: str = "v0_v = 0.8", heading: str = "circuit") -> dict[str, Any]:
    """Parse TOML text and return its settings, from the top level and from the section `heading`.

    Keys are lower-cased and their hyphens become underscores. `example` is a valid line to show in
    error messages.
    """
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = f" in {text.split(chr(10))[int(line[1]) - 1].strip()[:60]!r}" if line else ""
        raise OptionError(
            f"It is not valid TOML: {error}{shown}. Write lines such as {example}, with a decimal"
            " point and no unit."
        ) from error
    section = table.pop(heading) if isinstance(table.get(heading), dict) else {}
    settings: dict[str, Any] = {}
    for key, value in [*table.items(), *section.items()]:
        name = key.strip().lower().replace("-", "_")
        require(name not in settings, f"{name} is set twice. Keep one.")
        settings[name] = value
    require(settings, f"It sets nothing. Write lines such as {example}.")
    return settings


def to_toml(settings: dict[str, Any], heading: str) -> str:
    """Return the settings as TOML under a heading comment, leaving out those that are None.

    Floats are rounded to four significant digits, which is more than the accuracy of any fit.
    """
    lines = [f"# {heading}"]
    for key, value in settings.items():
        if value is not None:
            shown = float(f"{value:.4g}") if isinstance(value, float) else value
            lines.append(f"{key} = {json.dumps(shown)}")
    return "\n".join(lines) + "\n"
