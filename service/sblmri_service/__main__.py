"""`python -m sblmri_service` is the `sblmri` command."""

from sblmri_service.cli.main import main

if __name__ == "__main__":
    main()
