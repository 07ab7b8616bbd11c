"""`python -m safe_shield` is the `safe-shield` command."""

from safe_shield.cli import main

if __name__ == "__main__":
    main()
