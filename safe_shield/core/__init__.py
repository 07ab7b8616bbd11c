"""The shield's parts: its rules, reports, feedback and learning. None knows of files or wrappers."""
