"""Progress bars, on standard error."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress


def progress_bar(*, shown: bool, transient: bool = False) -> Progress:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(
        *columns, console=Console(stderr=True), disable=not shown, transient=transient, redirect_stdout=False
    )
