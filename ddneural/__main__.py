"""`python -m ddneural` is the `ddneural` command."""

from ddneural.cli import main

if __name__ == "__main__":
    main()
