//! Printing how well a model does, and how two versions differ.

use std::io::{self, Write, stdout};

use super::table;
use crate::domain::{
    Name, Task,
    report::{Report, Tradeoff},
};

const WORST_SHOWN: usize = 5;
/// The thresholds that are shown, by how far they are from the one in force.
const STEPS: [f32; 5] = [-0.2, -0.1, 0.0, 0.1, 0.2];

pub fn print(report: &Report) -> io::Result<()> {
    writeln!(stdout(), "{}, on {} pictures:", report.model_id, report.pictures.len())?;
    print_summary(report)?;
    writeln!(stdout())?;
    if report.task != Task::GoodOrBad {
        let name = |label: &Option<Name>| label.as_deref().unwrap_or("(nothing)").to_owned();
        let rows = report
            .confusion
            .iter()
            .map(|it| [name(&it.label), name(&it.taken_for), it.count.to_string()]);
        with_headings(["LABEL", "TAKEN FOR", "TIMES"], rows)?;
    }

    let is_shown = |point: &&Tradeoff| {
        STEPS.iter().any(|step| (report.threshold + step - point.threshold).abs() < 0.005)
    };
    let rows = report.curve.iter().filter(is_shown).map(|Tradeoff { threshold, missed, wrong }| {
        [format!("{threshold:.2}"), missed.to_string(), wrong.to_string()]
    });
    let is_verdict = report.task == Task::GoodOrBad;
    with_headings(
        if is_verdict {
            ["THRESHOLD", "ESCAPES", "FALSE REJECTS"]
        } else {
            ["THRESHOLD", "MISSED", "WRONG"]
        },
        rows,
    )?;

    let worst = report.pictures.iter().take(WORST_SHOWN);
    with_headings(
        ["WORST PICTURES", ""],
        worst.map(|it| [it.example.described(), it.outcome.clone()]),
    )?;
    report.cautions.iter().try_for_each(|caution| writeln!(stdout(), "{caution}"))
}

fn print_summary(report: &Report) -> io::Result<()> {
    let figures = [("AUROC", report.auroc), ("AP50", report.ap50)];
    let figures = figures.into_iter().filter_map(|(name, it)| Some(format!("{name}: {:.3}", it?)));
    report.summary.iter().cloned().chain(figures).try_for_each(|it| writeln!(stdout(), "  {it}"))
}

/// Both are on the same pictures.
pub fn print_differences(ours: &Report, theirs: &Report) -> io::Result<()> {
    let (mut rows, mut better) = (Vec::new(), 0);
    for picture in &ours.pictures {
        let other = theirs.pictures.iter().find(|other| other.number == picture.number);
        if let Some(other) = other.filter(|other| other.mistakes != picture.mistakes) {
            better += usize::from(picture.mistakes < other.mistakes);
            rows.push([
                picture.example.described(),
                picture.outcome.clone(),
                other.outcome.clone(),
            ]);
        }
    }
    writeln!(stdout(), "\n{}:", theirs.model_id)?;
    print_summary(theirs)?;
    writeln!(
        stdout(),
        "\n{} does better on {better} of the pictures, and worse on {}.",
        ours.model_id,
        rows.len() - better
    )?;
    if rows.is_empty() {
        Ok(())
    } else {
        with_headings(["PICTURE", &ours.model_id, &theirs.model_id], rows)
    }
}

fn with_headings<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    table::print([headings.map(String::from)].into_iter().chain(rows))?;
    writeln!(stdout())
}
