"""A model as graphs in the rows of a workspace, from which the schemes build a step."""
