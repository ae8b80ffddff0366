"""Write the example files of this folder: python datasets/make_examples.py [FOLDER]."""

import sys
from pathlib import Path

import pandas as pd

from mne_lme.datasets.faces import simulate_faces
from mne_lme.measures.amplitudes import trial_table
from mne_lme.study.events.codes import FACES
from mne_lme.study.events.decoding import decode_events

N_ACTORS = 5


def make_key() -> pd.DataFrame:
    """List the simulator's faces, each with a raw trigger of two digits."""
    return pd.DataFrame(
        {
            "NumericalValue": 10 * digit + actor,
            "EmotionLabel": emotion,
            "EmotionCode": digit,
            "ActorCode": actor,
            "NewPrecedingCode": 100 * digit + actor,
        }
        for digit, emotion in FACES.labels["emotion"].items()
        for actor in range(1, N_ACTORS + 1)
    )


def main(folder: Path) -> None:
    """Simulate one study, and write its key, its Nc amplitudes and its participants."""
    key = make_key()
    epochs = decode_events(simulate_faces(rng=0, n_actors=N_ACTORS, age_effect=3.0), key=key)
    trials = trial_table(epochs, picks="Fz", tmin=0.35, tmax=0.55)
    ages = trials[["subject", "age"]].drop_duplicates()
    options = {"index": False, "lineterminator": "\n", "float_format": "%.3f"}
    key.to_csv(folder / "faces_key.csv", **options)
    trials.drop(columns=["age", "event", "epoch"]).to_csv(folder / "faces_trials.csv", **options)
    ages = ages.rename(columns={"subject": "participant_id"})
    ages.to_csv(folder / "faces_participants.tsv", sep="\t", **options)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
