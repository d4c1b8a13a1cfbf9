"""`python -m streamd`."""

from streamd.cli.main import main

if __name__ == "__main__":
    main()
