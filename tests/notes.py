from mne_lme.runtime.history import recording, so_far


def notes_of(call, *arguments):
    """Return what a result would keep of an inner step."""
    with recording():
        call(*arguments)
        return so_far().notes
