//! Columns of text for a terminal.

use std::fmt::{self, Formatter};

/// The first `labels` columns are set left, and the figures after them right.
pub fn write(f: &mut Formatter<'_>, labels: usize, rows: &[Vec<String>]) -> fmt::Result {
    for row in rows {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let width = rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell| cell.chars().count())
                .max()
                .unwrap_or(0);
            if column < labels { format!("{cell:width$}") } else { format!("{cell:>width$}") }
        });
        writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

pub fn row(cells: &[&str]) -> Vec<String> {
    cells.iter().map(ToString::to_string).collect()
}

pub fn percent(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}
