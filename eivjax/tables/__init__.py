"""Read logs as people keep them: by name and in time order, so that each equals its clean form."""
