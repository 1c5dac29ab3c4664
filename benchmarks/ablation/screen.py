"""The designs for the screen of the data. Each is fitted once, and screened afresh each time."""

from functools import partial

from benchmarks import screen, screen_designs
from standardization._profile.review.screen.repeats import repeats_in


def afresh(fitted):
    for cached in ("_screening", "_screened", "_recorded"):
        vars(fitted).pop(cached, None)
    fitted._repeats = repeats_in(fitted._specification, fitted._providers, fitted.fit.clusters)
    return fitted


def gamed(name, seed):
    data, options = screen_designs.gamed(name, seed)
    fitted = screen.profile(data, **options)
    return lambda: screen.of_gaming(name, afresh(fitted))


def honest(name, seed):
    fitted = screen.profile(screen_designs.honest(name, seed))
    return lambda: screen.of_honest(afresh(fitted))


DESIGNS = {
    "up-coded and worse": partial(gamed, "the same, and truly worse"),
    "deaths blank and worse": partial(gamed, "deaths left blank, and truly worse"),
    "every covariate a little": partial(gamed, "every covariate a little"),
    "altered copies": partial(gamed, "every row sent again with another age"),
    "honest, unequal care": partial(honest, "half truly differ"),
    "honest, sicker by degrees": partial(honest, "sicker by degrees, and half truly differ"),
    "honest centre": partial(honest, "a centre for the drowsy"),
    "honest blanks": partial(honest, "a centre for the old, whose weakness is often blank"),
    "harmless ward": partial(honest, "a large ward that does no harm"),
}
