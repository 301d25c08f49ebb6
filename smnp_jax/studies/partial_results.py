"""What a study has done so far, in the form that its checkpoint keeps."""

from smnp_jax.samplers.running.checkpoint import Arrays, pack, under
from smnp_jax.samplers.running.run import Run, join


class Ledger:
    """A job's finished results, and its batch in progress."""

    def __init__(self, saved: Arrays, integrals: dict[str, Arrays]) -> None:
        """`integrals` are each model's, unless the job has begun with others."""
        models = list(integrals)
        self.integrals = {x: under(f"integral.{x}", saved) for x in models} if saved else integrals
        self.results = {model: under(f"results.{model}", saved) for model in models}
        self.pilots = {model: under(f"pilot.{model}", saved) for model in models}
        self.pending = under("batch", saved)
        self.run: Run | None = None

    def done(self, model: str) -> int:
        return len(self.results[model].get("scores", ()))

    def behind(self) -> str:
        """Return the model with the fewest results, which is the one to work on."""
        return min(self.results, key=self.done)

    def finish(self, model: str, new: Arrays) -> None:
        merged = join([self.results[model], new], 0) if self.done(model) else new
        # One assignment, so that Ctrl-C cannot leave a batch both finished and in progress.
        self.__dict__ = vars(self) | {
            "results": self.results | {model: merged},
            "pending": {},
            "run": None,
        }

    def begin_again(self, model: str, integral: Arrays) -> None:
        """Drop a model's first batch and its pilot, and give it another integral."""
        self.__dict__ = vars(self) | {
            "integrals": self.integrals | {model: integral},
            "pilots": self.pilots | {model: {}},
            "pending": {},
            "run": None,
        }

    def arrays(self) -> Arrays:
        batch = self.pending if self.run is None else pack(self.run)
        kinds = {"results": self.results, "pilot": self.pilots, "integral": self.integrals}
        results = {
            f"{kind}.{model}.{name}": x
            for kind, by_model in kinds.items()
            for model, each in by_model.items()
            for name, x in each.items()
        }
        return results | {f"batch.{name}": x for name, x in batch.items()}
