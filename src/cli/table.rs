//! Tables and progress bars.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressStyle};

/// It is drawn only on a terminal.
pub fn progress_bar(length: usize, step: &'static str) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg}{wide_bar} {pos}/{len}, {eta} left")?;
    Ok(ProgressBar::new(length as u64).with_style(style).with_message(step))
}

/// Prints rows with their columns lined up.
pub fn print<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut out = io::stdout().lock();
    rows.iter().try_for_each(|row| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width - cell.chars().count()));
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())
    })
}
