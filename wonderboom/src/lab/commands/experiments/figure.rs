//! One figure, as JSON and as an SVG plot.

use std::path::Path;

use anyhow::Result;
use environment::write_atomically;
use plotters::prelude::*;
use serde::Serialize;

/// The Okabe-Ito palette, whose colours stay distinct for colour-blind readers.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
const FONT: &str = "sans-serif";
/// The power of ten at which a logarithmic axis ends. Points below it are left out.
pub(super) const SMALLEST_POWER: f64 = -18.0;

#[derive(Default, Serialize)]
pub(super) struct Figure {
    /// The name of its files, without the extension.
    #[serde(skip)]
    pub(super) name: String,
    pub(super) title: String,
    /// How its numbers were obtained, in one line.
    pub(super) method: String,
    pub(super) x_label: &'static str,
    pub(super) y_label: &'static str,
    /// If there are any, `y` is an index into this list, and points are not joined by lines.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) categories: Vec<&'static str>,
    /// Whether `x` and `y` are drawn on a logarithmic scale.
    #[serde(skip)]
    pub(super) logarithmic: [bool; 2],
    pub(super) series: Vec<Series>,
    /// The results in full.
    pub(super) details: serde_json::Value,
}

/// Where a series' numbers come from.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Provenance {
    Measured,
    Modelled,
    /// A budget or a target.
    Given,
}

#[derive(Serialize)]
pub(super) struct Series {
    pub(super) name: String,
    #[serde(rename = "basis")]
    pub(super) provenance: Provenance,
    pub(super) points: Vec<(f64, f64)>,
}

impl Series {
    pub(super) fn new(
        name: impl Into<String>,
        provenance: Provenance,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        Self {
            name: name.into(),
            provenance,
            points: points.into_iter().collect(),
        }
    }
}

impl Figure {
    /// Writes the figure's JSON and SVG files to `dir`.
    pub(super) fn write(&self, dir: &Path) -> Result<()> {
        for (extension, text) in [
            ("json", serde_json::to_string_pretty(self)?),
            ("svg", self.plot()?),
        ] {
            let path = dir.join(&self.name).with_extension(extension);
            write_atomically(&path, format!("{text}\n").as_bytes(), 0o644)?;
            say!("Wrote {}", path.display());
        }
        Ok(())
    }

    /// A series' points, on the axes' scales.
    fn scaled_points(&self, series: &Series) -> Vec<(f64, f64)> {
        let scale = |value: f64, is_logarithmic| if is_logarithmic { value.log10() } else { value };
        let points = series.points.iter().map(|(x, y)| {
            (
                scale(*x, self.logarithmic[0]),
                scale(*y, self.logarithmic[1]),
            )
        });
        points.filter(|(_, y)| *y >= SMALLEST_POWER).collect()
    }

    fn plot(&self) -> Result<String> {
        let all: Vec<_> = self
            .series
            .iter()
            .flat_map(|series| self.scaled_points(series))
            .collect();
        let extent = |values: &mut dyn Iterator<Item = f64>| {
            let values: Vec<_> = values.collect();
            let low = values.iter().copied().reduce(f64::min).unwrap_or(0.0);
            let high = values.iter().copied().reduce(f64::max).unwrap_or(0.0);
            let margin = if high > low { (high - low) / 25.0 } else { 1.0 };
            low - margin..high + margin
        };
        let zero = (!self.logarithmic[1]).then_some(0.0);
        let xs = extent(&mut all.iter().map(|point| point.0));
        let ys = extent(&mut all.iter().map(|point| point.1).chain(zero));
        let y_text = |y: &f64| match self.categories.is_empty() {
            true => tick_label(*y, self.logarithmic[1]),
            false => self
                .categories
                .get(*y as usize)
                .filter(|_| y.fract() == 0.0 && *y >= 0.0)
                .copied()
                .unwrap_or_default()
                .into(),
        };

        let mut svg = String::new();
        let canvas = SVGBackend::with_string(&mut svg, (1100, 560)).into_drawing_area();
        canvas.fill(&WHITE)?;
        canvas.draw(&Text::new(self.title.as_str(), (20, 14), (FONT, 24)))?;
        canvas.draw(&Text::new(self.method.as_str(), (20, 42), (FONT, 15)))?;
        let (area, legend) = canvas.margin(70, 10, 10, 0).split_horizontally(750);
        let mut chart = ChartBuilder::on(&area)
            .x_label_area_size(50)
            .y_label_area_size(if self.categories.is_empty() { 70 } else { 150 })
            .build_cartesian_2d(xs, ys)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .label_style((FONT, 15))
            .x_desc(self.x_label)
            .y_desc(self.y_label)
            .y_labels(10.max(self.categories.len() + 2))
            .x_label_formatter(&|x| tick_label(*x, self.logarithmic[0]))
            .y_label_formatter(&y_text)
            .draw()?;

        // A measured series and the one modelled from it have the same name, and so the same
        // colour.
        let mut names: Vec<_> = self.series.iter().map(|series| &series.name).collect();
        names.dedup();
        for (series, row) in self.series.iter().zip(0..) {
            let place = names
                .iter()
                .position(|name| **name == series.name)
                .unwrap_or(0);
            let colour = COLOURS
                .into_iter()
                .cycle()
                .nth(place)
                .filter(|_| series.provenance != Provenance::Given)
                .unwrap_or(BLACK);
            let points = self.scaled_points(series);
            let stroke = colour.stroke_width(2);
            let y = 12 + 24 * row;
            let suffix = match series.provenance {
                Provenance::Measured => " (measured)",
                Provenance::Modelled => " (modelled)",
                Provenance::Given => "",
            };
            let dash = match series.provenance {
                Provenance::Measured => None,
                Provenance::Modelled => Some(7),
                Provenance::Given => Some(2),
            };
            if let Some(dash) = dash {
                chart.draw_series(DashedLineSeries::new(points, dash, 4, stroke))?;
                legend.draw(&plotters::element::DashedPathElement::new(
                    [(14, y), (40, y)],
                    dash,
                    4,
                    stroke,
                ))?;
            } else {
                chart.draw_series(
                    points
                        .iter()
                        .map(|point| Circle::new(*point, 4, colour.filled())),
                )?;
                chart.draw_series(LineSeries::new(
                    points.into_iter().filter(|_| self.categories.is_empty()),
                    stroke,
                ))?;
                legend.draw(&Circle::new((27, y), 4, colour.filled()))?;
            }
            legend.draw(&Text::new(
                format!("{}{suffix}", series.name),
                (48, y - 6),
                (FONT, 15),
            ))?;
        }
        canvas.present()?;
        // All four borrow `svg`.
        drop((chart, area, legend, canvas));
        Ok(svg)
    }
}

fn tick_label(position: f64, is_logarithmic: bool) -> String {
    let value = if is_logarithmic {
        10f64.powf(position)
    } else {
        position
    };
    match value {
        value if is_logarithmic && value < 0.01 => format!("{value:.0e}"),
        value @ 10.0.. => format!("{value:.0}"),
        // Adding zero turns -0 into 0.
        value => format!("{}", (value * 100.0).round() / 100.0 + 0.0),
    }
}
