"""The public calls that start from chromatograms or transitions."""

from collections.abc import Sequence

from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record


def curate(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    steps: Sequence[str] | None = None,
    preset: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Choose transitions and peaks, and score their suitability."""
    from skyline_tool.stages.chromatograms import analyse
    from skyline_tool.stages.job import Options, start_job

    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("curate", reports, out, options) as job:
        return analyse(job, {"steps": steps, "preset": preset})


def score(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    model: AnyPath | None = None,
    entrapment: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Choose peaks and give them q-values, from chromatograms or an mProphet feature export."""
    from skyline_tool.formats.skyline.features import is_feature_export
    from skyline_tool.stages.job import Options, start_job
    from skyline_tool.stages.scoring import ScoringRequest

    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("score", reports, out, options) as job:
        request = ScoringRequest.of(job, model, entrapment)
        if is_feature_export(job.paths[0]):
            from skyline_tool.stages.features import score_features

            return score_features(job, request)
        from skyline_tool.stages.chromatograms import analyse

        return analyse(job, {"steps": ["boundaries"]}, request)


def run(
    reports: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    settings: AnyPath | None = None,
    preset: str | None = None,
    model: AnyPath | None = None,
    entrapment: str | None = None,
    seed: int | None = None,
    document: AnyPath | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Curate, score the curated peaks if there are decoys, quantify and normalize."""
    from skyline_tool.stages.chromatograms import analyse
    from skyline_tool.stages.job import Options, start_job
    from skyline_tool.stages.scoring import ScoringRequest

    options = Options(settings, seed, document, workers, scheduler, progress)
    with start_job("run", reports, out, options) as job:
        return analyse(job, {"preset": preset}, ScoringRequest.of(job, model, entrapment))
