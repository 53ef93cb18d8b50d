"""`python -m fastqn` is the `fastqn` command."""

from fastqn._cli.app import main

if __name__ == "__main__":
    main()
