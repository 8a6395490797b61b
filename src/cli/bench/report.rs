//! What a benchmark found, and its three forms: text, JSON and a chart.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::chart;
use crate::cli::Failure;
use crate::cli::output::{print, print_json};

/// The options that every benchmark has.
#[derive(clap::Args)]
pub struct Output {
    /// Seconds to spend on each comparison
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "0.5", value_parser = parse_seconds)]
    pub duration: Duration,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also draw a chart
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.0..=3600.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "use a number from 0 to 3600".into())
}

impl Output {
    pub fn write(&self, report: &Report) -> Result<(), Failure> {
        if self.json {
            let mut object = report.summary.clone();
            object.insert(
                "tables".into(),
                report.tables.iter().map(Table::to_json).collect(),
            );
            print_json(&object)?;
        } else {
            report.tables.iter().try_for_each(print)?;
            report
                .summary
                .iter()
                .try_for_each(|(name, value)| match value {
                    Value::String(text) => print(format!("{name}: {text}")),
                    _ if value.is_f64() => {
                        print(format!("{name}: {:.2}", value.as_f64().unwrap_or_default()))
                    }
                    _ => print(format!("{name}: {value}")),
                })?;
        }
        let Some(path) = &self.svg else {
            return Ok(());
        };
        let svg = chart::draw(&report.tables)
            .map_err(|error| Failure::failed(format!("cannot draw the chart: {error}")))?;
        std::fs::write(path, svg)
            .map_err(|error| Failure::failed(format!("cannot write {}: {error}", path.display())))
    }
}

#[derive(Default)]
pub struct Report {
    pub tables: Vec<Table>,
    summary: Map<String, Value>,
}

impl Report {
    /// Adds a headline figure: a top-level field of the JSON.
    pub fn note(&mut self, name: &str, value: impl Into<Value>) {
        self.summary.insert(name.into(), value.into());
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Bars,
    /// For rows that form a scale.
    Lines,
}

pub struct Table {
    pub title: String,
    pub row_heading: &'static str,
    pub style: Style,
    pub decimals: usize,
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub name: String,
    cells: Vec<(String, f64)>,
}

impl Row {
    pub fn get(&self, column: &str) -> Option<f64> {
        self.cells
            .iter()
            .find(|cell| cell.0 == column)
            .map(|cell| cell.1)
    }
}

impl Table {
    pub fn new(
        title: impl Into<String>,
        row_heading: &'static str,
        style: Style,
        decimals: usize,
    ) -> Self {
        Self {
            title: title.into(),
            row_heading,
            style,
            decimals,
            columns: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Columns appear as they are first named. A row need not have them all.
    pub fn push(
        &mut self,
        name: impl ToString,
        cells: impl IntoIterator<Item = (impl ToString, f64)>,
    ) {
        let cells: Vec<(String, f64)> = cells
            .into_iter()
            .map(|(column, value)| (column.to_string(), value))
            .collect();
        for (column, _) in &cells {
            if !self.columns.contains(column) {
                self.columns.push(column.clone());
            }
        }
        self.rows.push(Row {
            name: name.to_string(),
            cells,
        });
    }

    /// Nothing, unless every row has the column.
    pub fn geometric_mean(&self, column: &str) -> Option<f64> {
        let logarithms: Option<f64> = self
            .rows
            .iter()
            .map(|row| row.get(column).map(f64::ln))
            .sum();
        logarithms.map(|sum| (sum / self.rows.len() as f64).exp())
    }

    pub fn push_geometric_means(&mut self) {
        let means = self
            .columns
            .iter()
            .filter_map(|column| Some((column.clone(), self.geometric_mean(column)?)));
        self.push("geometric mean", means.collect::<Vec<_>>());
    }

    fn to_json(&self) -> Value {
        let row_json = |row: &Row| json!({ "name": row.name, "values": Value::from_iter(row.cells.iter().cloned()) });
        json!({ "title": self.title, "rows": Value::from_iter(self.rows.iter().map(row_json)) })
    }
}

/// Markdown, aligned so that it also reads well on a terminal.
impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text_of = |row: &Row| -> Vec<String> {
            let cell = |column: &String| {
                row.get(column)
                    .map_or(String::new(), |value| format!("{value:.*}", self.decimals))
            };
            [row.name.clone()]
                .into_iter()
                .chain(self.columns.iter().map(cell))
                .collect()
        };
        let heading: Vec<String> = [self.row_heading.into()]
            .into_iter()
            .chain(self.columns.iter().cloned())
            .collect();
        let mut lines: Vec<Vec<String>> = [heading]
            .into_iter()
            .chain(self.rows.iter().map(text_of))
            .collect();
        let widths: Vec<usize> = (0..=self.columns.len())
            .map(|column| {
                lines
                    .iter()
                    .map(|line| line[column].chars().count())
                    .fold(3, usize::max)
            })
            .collect();
        lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());

        writeln!(formatter, "{}\n", self.title)?;
        for line in lines {
            for (text, &width) in line.iter().zip(&widths) {
                write!(formatter, "| {text:>width$} ")?;
            }
            writeln!(formatter, "|")?;
        }
        Ok(())
    }
}
