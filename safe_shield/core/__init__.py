"""The shield: mapping, query, feedback and adaptation. It knows nothing of files or wrappers."""
