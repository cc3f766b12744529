"""The integral W = ∫₀^∞ X(t) Q X(t)′ dt over the fundamental matrix X of a stable drift."""
