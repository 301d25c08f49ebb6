"""What a study returns, and its file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smnp_jax.analysis.intervals import STATISTICS
from smnp_jax.analysis.scores import score_names
from smnp_jax.analysis.significance import mean_over, p_value
from smnp_jax.errors import ConvergenceWarning, InputError, warn
from smnp_jax.files import PathLike
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.diagnostics import RULE
from smnp_jax.inference.netcdf import read_groups, write_groups
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.audit import REMEDY, Audit
from smnp_jax.samplers.running.checkpoint import Arrays
from smnp_jax.studies import stopping, typesetting
from smnp_jax.studies.batches import Job

FORMAT_VERSION = 2
_SAMPLES = ["in-sample", "out-of-sample"]
_ROUGH = "Only scores had to converge, so the estimates of parameters are rough."
_BLANK = (
    "Judge by p_corrected out of sample. In sample it is blank, since the larger model gains there "
    "by fitting noise."
)
_HOLDOUTS = {
    None: "",
    "households": " Whole households are held out, and are scored as strangers.",
    "last": " Each household's last cases are held out, and are scored knowing its earlier ones.",
}
_DIAGNOSTICS = {
    "r_hat": float,
    "ess_bulk": float,
    "ess_tail": float,
    "converged": bool,
    "draws": int,
    "divergences": int,
}


@dataclass(eq=False, repr=False)
class Study:
    """Each split's or simulated data set's scores, diagnostics and estimates."""

    _results: xr.Dataset
    _about: dict[str, Any]

    def _frame(self, name: str) -> pd.DataFrame:
        *outer, inner = (values := self._results[name]).dims
        index = pd.MultiIndex.from_product([values.indexes[dim] for dim in outer], names=outer)
        columns = values.indexes[inner].rename(None)
        table = pd.DataFrame(values.to_numpy().reshape(len(index), -1), index, columns)
        return table.dropna(how="all")  # the oracle has no chains, and MNP no δ

    @property
    def scores(self) -> pd.DataFrame:
        """The scores by split, model and sample."""
        return self._frame("scores")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The worst parameter's R-hat and ESS, and the verdict, by split and model.

        With until="scores" they are the log likelihood's.
        """
        return self._frame("diagnostics").astype(_DIAGNOSTICS)

    @property
    def estimates(self) -> pd.DataFrame:
        """Each parameter's posterior mean and 95% interval, by split and model."""
        if self._about.get("until") == "scores":
            warn(f'{_ROUGH} For precise ones, use until="parameters".', ConvergenceWarning)
        return self._frame("estimates")

    @property
    def unconverged(self) -> pd.Series:
        """How many fits of each model did not converge."""
        return (
            (~self.diagnostics["converged"])
            .groupby("model", sort=False)
            .sum()
            .rename("unconverged")
        )

    def _headline(self) -> str:
        about, count = self._about, self._results.sizes["split"]
        unit = "simulated data sets" if "truth" in self._results else "splits"
        failed = ", ".join(f"{n} of {count} for {model}" for model, n in self.unconverged.items())
        by_scores = about.get("until") == "scores"
        if about["settings"][0]["sampler"] == "approximate":
            verdict = "APPROXIMATE fits, which all passed their check."
            if self.unconverged.any():
                verdict = f"NOT CONVERGED: {failed} (APPROXIMATE fits that failed their check)."
        elif self.unconverged.any():
            verdict = f"NOT CONVERGED: {failed} ({stopping.RULE if by_scores else RULE})."
            if inexact := about.get("inexact"):
                verdict += f" In {inexact} of them, the integral's error is too large. {REMEDY}"
        else:
            verdict = (
                f"Every fit's scores converged ({stopping.RULE})."
                if by_scores
                else "Every fit converged."
            )
        verdict += f" {_ROUGH}" if by_scores else ""
        floor = f" Probabilities are floored at {about['floor']:g}." if about["floor"] else ""
        dropped = f" ({about['dropped']:,} dropped)" * bool(about["dropped"])
        held = _HOLDOUTS[about["design"].get("holdout")]
        return (
            f"{verdict}\nMean scores of {about['formula']} over {count} {unit} of "
            f"{about['cases']:,} cases{dropped}. Larger is better.{floor}{held}"
        )

    def table(self) -> HeadedTable:
        """Return the mean scores in the paper's form, with each model tested against the first.

        p_gw is the Giacomini-White test over splits. The splits overlap, so it overstates
        significance, and p_corrected is Nadeau and Bengio's remedy. That is blank in sample, where
        the larger model gains by fitting noise, and no correction makes a test of it. A single
        split is tested over its held-out cases, clustered by any households. Simulated data sets
        are independent, and there each model is tested against the oracle.
        """
        columns: dict[tuple[str, str], np.ndarray] = {}
        for sample in _SAMPLES:
            scores = self._results["scores"].sel(sample=sample)
            by_model = {str(x): scores.sel(model=x).to_numpy() for x in scores["model"].to_numpy()}
            columns |= {(sample, model): x.mean(axis=0) for model, x in by_model.items()}
            if (oracle := by_model.pop("oracle", None)) is not None:
                columns |= {
                    (sample, f"p_gw {model}"): p_value(x - oracle) for model, x in by_model.items()
                }
            else:
                columns |= self._tests(sample, by_model)
        table = pd.DataFrame(columns, self._results.indexes["score"])
        lines = [self._headline(), *[_BLANK] * any("p_corrected" in x for _, x in columns)]
        return HeadedTable.of(table, "\n".join(lines), decimals=4)

    def _tests(
        self, sample: str, scores: dict[str, np.ndarray]
    ) -> dict[tuple[str, str], np.ndarray]:
        """Test each model against the first."""
        (first, *rivals), columns = scores, {}
        for place, name in enumerate(rivals):
            differences, suffix = scores[first] - scores[name], f" {name}" * (len(rivals) > 1)
            corrected = p_value(differences, self._about["overlap"])
            if "p_cases" in self._results:
                corrected = np.atleast_2d(self._results["p_cases"])[place]
            columns[sample, f"p_gw{suffix}"] = p_value(differences)
            columns[sample, f"p_corrected{suffix}"] = corrected * (
                np.nan if sample == "in-sample" else 1
            )
        return columns

    def recovery(self) -> pd.DataFrame:
        """Return each parameter's bias, root mean square error and 95% interval coverage.

        A logit's are on another scale than a probit's, so only the truth's own family is given.
        """
        if "truth" not in self._results:
            raise InputError(
                "Only a simulation study knows the truth. See smnp_jax.simulation_study."
            )
        found = self.estimates
        if (kin := self._about.get("recovered")) is not None:
            found = found[found.index.isin(kin, "model")]
        truth = (
            self._results["truth"].to_series()[found.index.get_level_values("parameter")].to_numpy()
        )
        error, covered = (
            found["mean"] - truth,
            (found["lower"] <= truth) & (truth <= found["upper"]),
        )
        table = pd.DataFrame({"truth": truth, "bias": error, "rmse": error**2, "coverage": covered})
        table = table.groupby(["model", "parameter"], sort=False).mean()
        return table.assign(rmse=np.sqrt(table["rmse"]))

    def to_markdown(self) -> str:
        """Return the table in Markdown, with the better score bold and significance marked."""
        return typesetting.markdown(self.table())

    def to_latex(self) -> str:
        """Return the same in LaTeX. It needs the package booktabs."""
        return typesetting.latex(self.table())

    def save(self, path: PathLike) -> None:
        """Write the study to one netCDF file, atomically."""
        write_groups(path, "study", FORMAT_VERSION, self._about, {"results": self._results})

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()


def load_study(path: PathLike) -> Study:
    """Open a study that `Study.save` wrote."""
    return read_groups(
        path, "study", FORMAT_VERSION, lambda about, groups: Study(groups["results"], about)
    )


def parameter_names(job: Job) -> list[str]:
    """Return those of all the models, with a skew's in their place even if none has one."""
    regressors, names = job.prepared.regressors, []
    for settings in job.settings:
        own = with_skewness(settings.specification)
        names += own.free_names(regressors.coefficients, regressors.alternatives)
    return list(dict.fromkeys(names))


def with_skewness(specification: Specification) -> Specification:
    """Return the model whose parameters include those of both MNP and SMNP."""
    return replace(specification, errors=replace(specification.errors, skewed=True))


def assemble(
    job: Job,
    results: dict[str, Arrays],
    overlap: float,
    oracle: np.ndarray | None = None,
    truth: pd.Series | None = None,
) -> Study:
    """Label a job's results, and warn of fits that did not converge."""
    data, regressors = job.prepared[:2]
    names = {
        "sample": _SAMPLES,
        "score": score_names(data.alternatives) + ["LS_exact"] * (job.floor is not None),
        "diagnostic": list(_DIAGNOSTICS),
        "statistic": list(STATISTICS),
    }
    labels = regressors.coefficients, regressors.alternatives
    every = parameter_names(job)
    dimensions = {
        "scores": ("sample", "score"),
        "diagnostics": ("diagnostic",),
        "estimates": ("statistic", "parameter"),
    }
    parts = {
        settings.model_name: xr.Dataset(
            {
                name: (("split", *dims), results[settings.model_name][name])
                for name, dims in dimensions.items()
            },
            names | {"parameter": settings.specification.free_names(*labels)},
        ).reindex(parameter=every)
        for settings in job.settings
    }
    if oracle is not None:
        blank = xr.full_like(parts[job.settings[0].model_name], np.nan)
        parts["oracle"] = blank.assign(scores=(blank["scores"].dims, oracle))
    joined = xr.concat(list(parts.values()), "model").assign_coords(model=list(parts))
    joined = joined.transpose("split", "model", ..., "statistic").assign_coords(
        split=np.arange(joined.sizes["split"])
    )
    held_out = [each["held_out"][0] for each in results.values() if "held_out" in each]
    if len(held_out) > 1 and oracle is None:
        cases = data.take(~job.trial(0).train)
        tests = [mean_over(held_out[0] - x, cases).p_value for x in held_out[1:]]
        against = ("rival", "score")[len(tests) == 1 :]
        joined = joined.assign(p_cases=(against, tests if len(tests) > 1 else tests[0]))
    about = {"formula": regressors.formula.text, "cases": len(data), "dropped": data.dropped}
    about |= {"floor": job.floor, "overlap": overlap, "design": job.identity, "until": job.until}
    about["settings"] = [settings.to_json() for settings in job.settings]
    audits = [
        Audit.among({name: x[index] for name, x in each.items()})
        for each in results.values()
        for index in range(len(each["scores"]))
    ]
    about["inexact"] = sum(x is not None and not x.passed for x in audits)
    if truth is not None:  # whose name is its family. The others' parameters are on another scale.
        joined = joined.assign(truth=("parameter", truth.reindex(every).to_numpy()))
        kin = [x.model_name for x in job.settings if x.specification.errors.family == truth.name]
        about["recovered"] = kin
    study = Study(joined, about)
    if study.unconverged.any():
        remedy = "Allow more draws" if job.settings[0].sampler.exact else 'Use sampler="collapsed"'
        warn(
            f"{study._headline().splitlines()[0]} {remedy}, or see study.diagnostics.",
            ConvergenceWarning,
        )
    return study
