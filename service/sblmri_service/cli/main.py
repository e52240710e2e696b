"""The `sblmri` command: its subcommands, and how a failure reaches the user."""

import sys
from typing import Annotated

import typer

from sblmri import SblmriError
from sblmri.version import __version__
from sblmri_service.cli.demo import demo
from sblmri_service.cli.reconstruct import reconstruct
from sblmri_service.cli.report import described, say
from sblmri_service.cli.reproduce import reproduce
from sblmri_service.cli.send import send
from sblmri_service.cli.serve import serve
from sblmri_service.cli.simulate import simulate
from sblmri_service.cli.store import store

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sblmri {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Streaming reconstruction of dynamic MRI. Research software, not a medical device."""


for _command in (demo, serve, send, reconstruct, simulate, reproduce):
    app.command()(_command)
app.add_typer(store, name="store")


def main() -> None:
    """Run the command line. A failure that the user can mend is one line on stderr, and exit status 1."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal or log that lacks "×", or a letter of a file's name, must not stop the work.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="sblmri")
    except (SblmriError, OSError, MemoryError) as error:
        say(f"error: {described(error)}", sys.stderr)
        sys.exit(1)
