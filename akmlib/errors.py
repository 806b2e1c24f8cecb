"""The ways in which akmlib declines to give a number."""


class InputError(ValueError):
    """The data or the options cannot be used. The message gives the cause and the remedy."""

    @property
    def reason(self) -> str:
        """The message as it was given. One that holds a count from the data is a `Notice`."""
        return self.args[0]


class TooLargeError(InputError):
    """The work would not fit in this machine's memory, so it was not begun."""


class ConvergenceError(RuntimeError):
    """An iteration stopped short of its tolerance, so its result was thrown away."""


class NotebookError(RuntimeError):
    """A cell failed or the kernel died. The message names the notebook and the cell."""
