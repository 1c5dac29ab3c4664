"""The findings as plain text, for a terminal."""

import textwrap

from standardization._report.findings import Findings, plain


def as_text(findings: Findings) -> str:
    status, verdicts = findings.table["status"], findings.verdicts
    columns = [_padded("Provider", list(map(plain, verdicts.index)), "<")]
    columns += [_padded(heading, texts, ">") for heading, (_, texts) in findings.columns().items()]
    columns += [["Verdict", *verdicts.where(status == "ok", verdicts + " (" + status + ")")]]
    rows = ["  ".join(cells) for cells in zip(*columns, strict=True)]
    kind = "Direct" if findings.is_direct else "Indirect"
    summary = textwrap.fill(" ".join(findings.summary()), 96)
    guide = [textwrap.fill(f"- {s}", 96, subsequent_indent="  ") for s in findings.how_to_read()]
    title = f"{kind} standardization of {plain(findings.subject)}"
    return "\n".join([title, "", *rows, "", summary, "", "How to read this", *guide])


def _padded(heading: str, texts: list[str], side: str) -> list[str]:
    width = max(map(len, [heading, *texts]))
    return [f"{text:{side}{width}}" for text in (heading, *texts)]
