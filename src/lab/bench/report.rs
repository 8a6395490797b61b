//! What a benchmark found, as text and as JSON.

use std::fmt;

use serde_json::{Map, Value, json};

/// How a title spells a number of bytes.
pub type ShowSize = fn(u64) -> String;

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

    pub fn to_json(&self) -> Value {
        let mut object = self.summary.clone();
        let tables = self.tables.iter().map(Table::to_json).collect();
        object.insert("tables".into(), tables);
        object.into()
    }

    pub fn to_text(&self) -> String {
        let notes = self.summary.iter().map(|(name, value)| match value {
            Value::String(text) => format!("{name}: {text}"),
            _ if value.is_f64() => format!("{name}: {:.2}", value.as_f64().unwrap_or_default()),
            _ => format!("{name}: {value}"),
        });
        let tables = self.tables.iter().map(Table::to_string);
        tables.chain(notes).collect::<Vec<_>>().join("\n")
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
