import pytest

from stochstab.equilibria import listing


@pytest.fixture(params=["with algebra", "by search alone"])
def either_method(request, monkeypatch):
    """Run a test twice, so that exact algebra cannot hide a gap in the numerical search."""
    if request.param == "by search alone":
        monkeypatch.setattr(listing, "every_root", lambda *arguments, **options: None)
    listing.with_label.cache_clear()
    yield
    listing.with_label.cache_clear()
