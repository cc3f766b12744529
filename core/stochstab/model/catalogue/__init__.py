"""The built-in models. No code outside this package knows their names."""

from stochstab.errors import InvalidProblemError, listing, quote, suggest
from stochstab.model.catalogue import cryptosporidiosis, sairp, sir_delay
from stochstab.model.catalogue.entry import Entry
from stochstab.schema.routes.answers import Catalogue, CatalogueModel, ParameterInfo

ENTRIES = {entry.name: entry for entry in (sairp.ENTRY, cryptosporidiosis.ENTRY, sir_delay.ENTRY)}


def find(name: str) -> Entry:
    """Return the entry of that name, in any case."""
    entry = ENTRIES.get(name.strip().lower().replace("-", "_"))
    if entry is None:
        raise InvalidProblemError(
            f"The catalogue has no model {quote(name)}.{suggest(name, ENTRIES)} It has: {listing(ENTRIES)}. "
            "Any other model can be given as an object with `equations`.",
            "/model",
        )
    return entry


def describe(name: str) -> CatalogueModel:
    """Return what a user needs to know of one model."""
    entry = find(name)
    return CatalogueModel(
        name=entry.name,
        title=entry.title,
        source=entry.source,
        states=list(entry.spec.equations),
        parameters={k: ParameterInfo(meaning=p.meaning, range=p.range) for k, p in entry.parameters.items()},
        examples={title: {"model": entry.name, **body} for title, body in entry.examples.items()},
        **entry.spec.model_dump(include={"equations", "definitions", "delays", "infected", "new_infections"}),
    )


def describe_all() -> Catalogue:
    """Return the whole catalogue."""
    return Catalogue(models=[describe(name) for name in ENTRIES])
