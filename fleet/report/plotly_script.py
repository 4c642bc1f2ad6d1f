"""Plotly's script, made to start only the kinds of chart that the page draws.

The Python package ships only the whole library, which spends most of its start on maps and 3-D charts.
"""

import re

from plotly.offline import get_plotlyjs

# Where it evaluates and registers its fifty kinds: `.register([a(),b(),…])`. Scatter charts are built in.
_REGISTRATION = re.compile(r"\.register\(\[((?:[\w$]+\(\),){30,}[\w$]+\(\))\]\)")
_UNTIL_ENOUGH = """.register(((all) => {
  const kinds = [];
  const has = (name) => kinds.some((kind) => kind.name === name);
  for (const load of all) if (!(has("bar") && has("heatmap"))) kinds.push(load());
  return kinds;
})([%s]))"""


def plotly_script() -> str:
    """A release that is built in another way is left whole, and only starts more slowly."""
    return _REGISTRATION.sub(lambda found: _UNTIL_ENOUGH % found[1].replace("()", ""), get_plotlyjs(), 1)
