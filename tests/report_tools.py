"""Small runs to report on."""

import warnings
from html.parser import HTMLParser

import dlr_hpc

NAME = "</svg></title><script>document.title='x'</script><img src=x> & \"q\""


def quietly(problem, out, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return dlr_hpc.estimate(problem, out=out, **settings)


def decay(name="rate", sensor="first", unit="1/s", breaks_at=None, at_step=None):
    """Three numbers that decay at one unknown rate."""

    def step(t, dt, X, parameters):
        if at_step:
            at_step(t)
        return X * (float("nan") if breaks_at and t > breaks_at else 1 - dt * parameters[name])

    defaults = {
        "time": {"step": 0.05, "end": 1.0, "unit": unit},
        "observations": {"sensors": [{"name": sensor, "at": 0, "std": 0.01, "unit": unit}]},
        "filter": {"particles": 20},
    }
    prior = {"mean": 1.0, "std": 0.2, "true": 1.2, "unit": unit}
    return dlr_hpc.TimeStepper(step, [1.0, 2.0, 3.0], parameters={name: prior}, defaults=defaults)


class Page(HTMLParser):
    """A page's tags, its text, and the names of the figures that it offers to save."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.words, self.figures = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.words)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.figures += [value[:-4] for key, value in attributes if key == "data-file"]

    def handle_data(self, data):
        self.words.append(data)
