//! How long a benchmark runs, and where its report goes.

use std::path::PathBuf;
use std::time::Duration;

use crate::cli::Failure;
use crate::cli::output::{print, print_json};
use crate::lab::bench::{Report, chart};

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
            print_json(&report.to_json())?;
        } else {
            print(report.to_text())?;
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
