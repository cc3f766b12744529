"""SBML levels 2 and 3, as model objects."""

from stochstab.schema.routes.answers import ImportedModel

__all__ = ["import_sbml"]


def import_sbml(document: bytes) -> ImportedModel:
    """Return an SBML document as a model object, or raise `InvalidProblemError` naming the obstacle."""
    # libSBML is large and slow to load, so it waits for the first import.
    from stochstab.model.sbml.assembly import assemble
    from stochstab.model.sbml.files.reading import read

    return assemble(read(document))
