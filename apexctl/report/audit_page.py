"""The review page of an audit."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from apexctl.data.sources.tables.corrections import cells_of
from apexctl.engine.stages.audit import Audit, AuditedImage, Cluster
from apexctl.errors import counted
from apexctl.progress import Reporter
from apexctl.report.review_page import Card, Group, Section, grouped, write_review
from apexctl.report.thumbnails import Picture

MOST_CLUSTERED, _MOST_LABELS, _FEWEST_LABELS, _MOST_BLANK, _MOST_COPIES, _COPIES_OF_ONE = 600, 100, 8, 100, 40, 8


def _card(image: AuditedImage, *, suggesting: bool = False) -> Card:
    sample, facts = image.sample, [f"outlier score {image.outlier_score:.1f}"]
    facts += [f"labelled {image.label}"] if image.label else []
    facts += [f"in the {image.split} split"] if image.split else []
    suggested = image.suggested_label if suggesting and image.suggested_label != image.label else None
    facts += [f"looks like {suggested}"] if suggested else []
    cells = cells_of(sample.path, sample.digest)
    return Card(Picture(sample), image.path, " · ".join(facts), cells, suggested=suggested)


def _within(clusters: Iterable[Cluster], most: int) -> Iterator[list[Card]]:
    """Whole clusters, in order, as far as they fit: the user must be able to see all that a click marks."""
    for cluster in clusters:
        if len(cluster.images) <= most:
            most -= len(cluster.images)
            yield [_card(image) for image in cluster.images]


def sections_of(audit: Audit) -> Sequence[Section]:
    """What the page shows, in its order."""
    by_label = audit.by_label_score()
    doubted = [image for image in by_label if image.label_issue][:_MOST_LABELS]
    doubted += [image for image in by_label[len(doubted) : _FEWEST_LABELS] if image.suggested_label != image.label]
    blank = [_card(image) for image in audit.images if image.blank][:_MOST_BLANK]
    copies = [
        Group(
            [_card(image) for image in each.images[:_COPIES_OF_ONE]],
            f"{counted(len(each.images), 'file')}: {each.kind}",
        )
        for each in audit.copies[:_MOST_COPIES]
    ]
    return [
        Section(
            "Clusters that stand apart",
            "Strangers of one kind hide among each other. A cluster may also be a rare kind that does belong.",
            list(grouped(_within(audit.clusters, MOST_CLUSTERED))),
        ),
        Section(
            "The most foreign images",
            "The least like the rest come first, with their look-alikes. Even a clean folder has some here.",
            list(grouped(_within(audit.suspects, MOST_CLUSTERED))),
        ),
        Section(
            "Labels that may be wrong",
            "The other images put these in another class.",
            [Group([_card(image, suggesting=True) for image in doubted])] if doubted else [],
        ),
        Section("Blank images", "These show nothing, so training sets them aside.", [Group(blank)] if blank else []),
        Section("Copies", "A picture that is in two splits flatters any test on them.", copies),
    ]


def write_audit_page(audit: Audit, output: Path, run: Path | None, reporter: Reporter) -> None:
    write_review(
        "audit.html",
        output,
        sections_of(audit),
        [(each.path, each.error) for each in audit.unreadable],
        reporter,
        run=run,
        title=f"Audit of {audit.source}",
        classes=audit.classes,
        audit=audit,
        error_count=len(audit.unreadable),
    )
