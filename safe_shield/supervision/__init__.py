"""Who is in control, step by step."""
