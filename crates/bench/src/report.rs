//! The results, as a table, as JSON and as a chart.

use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub struct Figure {
    pub measure: &'static str,
    pub unit: &'static str,
    pub value: f64,
}

#[derive(Default)]
pub struct Report {
    cells: Vec<Cell>,
}

#[derive(Deserialize, Serialize)]
pub struct Cell {
    pub measure: String,
    pub unit: String,
    pub system: String,
    pub median: f64,
    /// Sorted.
    runs: Vec<f64>,
}

impl Report {
    pub fn add(&mut self, system: &str, trial: &str, Figure { measure, unit, value }: Figure) {
        let (measure, unit) = (format!("{trial}: {measure}"), unit.to_owned());
        let index = self
            .cells
            .iter()
            .position(|cell| cell.measure == measure && cell.system == system)
            .unwrap_or_else(|| {
                self.cells.push(Cell {
                    measure,
                    unit,
                    system: system.to_owned(),
                    median: value,
                    runs: Vec::new(),
                });
                self.cells.len() - 1
            });
        let Cell { runs, median, .. } = &mut self.cells[index];
        runs.insert(runs.partition_point(|&other| other < value), value);
        *median = f64::midpoint(runs[(runs.len() - 1) / 2], runs[runs.len() / 2]);
    }

    pub fn merge(&mut self, json: &str) -> Result<()> {
        self.cells.extend(serde_json::from_str::<Vec<Cell>>(json)?);
        Ok(())
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let files = [
            ("json", serde_json::to_string_pretty(&self.cells)?),
            ("md", self.to_string()),
            ("svg", crate::chart::draw(&self.cells)),
        ];
        let write = |(kind, text)| fs::write(folder.join("results").with_extension(kind), text);
        fs::create_dir_all(folder)
            .and_then(|()| files.into_iter().try_for_each(write))
            .with_context(|| format!("writing to {}", folder.display()))
    }

    fn distinct<'a>(&'a self, field: impl Fn(&'a Cell) -> &'a str) -> Vec<&'a str> {
        let mut seen = std::collections::HashSet::new();
        self.cells.iter().map(field).filter(|value| seen.insert(*value)).collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let systems = self.distinct(|cell| &cell.system);
        writeln!(
            f,
            "| Median (least–most) | {} |\n|---|{}",
            systems.join(" | "),
            "--:|".repeat(systems.len())
        )?;
        for measure in self.distinct(|cell| &cell.measure) {
            write!(f, "| {measure} |")?;
            for system in &systems {
                match self
                    .cells
                    .iter()
                    .find(|cell| cell.measure == measure && cell.system == *system)
                {
                    Some(Cell { median, unit, runs, .. }) => {
                        let digits = 2 - median.abs().max(1.0).log10().min(2.0) as usize;
                        write!(
                            f,
                            " {median:.digits$} {unit} ({:.digits$}–{:.digits$}) |",
                            runs[0],
                            runs[runs.len() - 1]
                        )?;
                    }
                    None => write!(f, " |")?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_shows_the_median_and_the_spread() {
        let mut report = Report::default();
        for value in [30.0, 11.0, 12.5] {
            report.add("A", "Login", Figure { measure: "CPU", unit: "µs", value });
        }
        assert!(report.to_string().ends_with("| Login: CPU | 12.5 µs (11.0–30.0) |\n"), "{report}");
    }
}
