//! Draws a report's tables, one under another, as SVG.

use std::error::Error;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::report::{Style, Table};

const WIDTH: u32 = 900;
const PANEL_HEIGHT: u32 = 280;
const LEGEND_WIDTH: u32 = 230;
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which stay distinct under colour blindness.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(240, 228, 66),
    RGBColor(90, 90, 90),
];

pub fn draw(tables: &[Table]) -> Result<String, Box<dyn Error>> {
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, PANEL_HEIGHT * tables.len() as u32))
            .into_drawing_area();
        page.fill(&WHITE)?;
        for (table, panel) in tables.iter().zip(page.split_evenly((tables.len(), 1))) {
            draw_table(table, &panel)?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn draw_table(table: &Table, panel: &DrawingArea<SVGBackend, Shift>) -> Result<(), Box<dyn Error>> {
    let (plot, legend) = panel
        .titled(&table.title, (FONT, 18))?
        .split_horizontally(WIDTH - LEGEND_WIDTH);
    let points_of = |column: &String| -> Vec<(f64, f64)> {
        let rows = table.rows.iter().enumerate();
        rows.filter_map(|(index, row)| Some((index as f64, row.get(column)?)))
            .collect()
    };
    let top = table
        .columns
        .iter()
        .flat_map(points_of)
        .map(|point| point.1)
        .fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(&plot)
        .margin(10)
        .x_label_area_size(40)
        .y_label_area_size(50)
        .build_cartesian_2d(-0.5..table.rows.len() as f64 - 0.5, 0.0..top * 1.05)?;
    let row_name = |&x: &f64| {
        let row = table
            .rows
            .get(x.round() as usize)
            .filter(|_| (x - x.round()).abs() < 0.01);
        row.map_or(String::new(), |row| row.name.clone())
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .label_style((FONT, 13))
        .x_labels(table.rows.len() + 1)
        .x_label_formatter(&row_name)
        .x_desc(table.row_heading)
        .y_labels(6)
        .draw()?;

    let bar_width = 0.8 / table.columns.len() as f64;
    for (index, (column, colour)) in table.columns.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let left = index as f64 * bar_width - 0.4;
        let bar = |(x, y): (f64, f64)| {
            Rectangle::new(
                [(x + left, 0.0), (x + left + bar_width, y)],
                colour.filled(),
            )
        };
        match table.style {
            Style::Bars => chart.draw_series(points_of(column).into_iter().map(bar))?,
            Style::Lines => chart.draw_series(
                LineSeries::new(points_of(column), colour.stroke_width(2)).point_size(2),
            )?,
        };
        let y = 20 + 20 * index as i32;
        legend.draw(&Rectangle::new([(0, y), (12, y + 12)], colour.filled()))?;
        legend.draw(&Text::new(column.as_str(), (18, y), (FONT, 14)))?;
    }
    Ok(())
}
