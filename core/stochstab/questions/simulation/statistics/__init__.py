"""Statistics of paths that can be merged across batches and chunks."""
