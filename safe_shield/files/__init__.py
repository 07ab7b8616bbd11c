"""The shield's file: save, load, migrate and export."""
