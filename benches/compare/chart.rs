//! Results as SVG charts.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::report::{self, Row};

const SIZE: (u32, u32) = (640, 340);
const FONT: &str = "sans-serif";
/// Colours that stay apart under colour blindness (Okabe and Ito).
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(90, 90, 90),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;
type Outcome = Result<(), Box<dyn Error>>;

/// Draws the histogram, the pacers, and the first metric of each workload that ran at three or more
/// sizes.
pub fn draw_all(rows: &[Row], folder: &Path) -> Outcome {
    std::fs::create_dir_all(folder)?;
    for rows in rows.chunk_by(|a, b| a.workload == b.workload) {
        let first = &rows[0];
        let draw = match first.workload.as_str() {
            "lateness/histogram" => histogram,
            "lateness/pacers" => pacers,
            _ if rows.iter().filter(|row| row.size > 0).count() >= 3 => by_size,
            _ => continue,
        };
        let file = folder.join(first.workload.replace('/', "-") + ".svg");
        let page = SVGBackend::new(&file, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, side) = page.split_horizontally(SIZE.0 - 130);
        draw(&plot, rows)?;
        legend(&side, first)?;
        page.present()?;
        eprintln!("drew {}", file.display());
    }
    Ok(())
}

fn legend(area: &Area<'_>, row: &Row) -> Outcome {
    for ((series, colour), y) in row.series.iter().zip(COLOURS).zip((50..).step_by(22)) {
        area.draw(&Rectangle::new([(0, y), (12, y + 12)], colour.filled()))?;
        area.draw(&Text::new(series.name.clone(), (18, y), (FONT, 15)))?;
    }
    Ok(())
}

fn frame<'a, 'b, 'c>(area: &'a Area<'c>, title: &str) -> ChartBuilder<'a, 'b, SVGBackend<'c>> {
    let mut builder = ChartBuilder::on(area);
    builder
        .caption(title, (FONT, 19))
        .margin(12)
        .margin_right(24)
        .x_label_area_size(40)
        .y_label_area_size(56);
    builder
}

fn by_size(area: &Area<'_>, rows: &[Row]) -> Outcome {
    let line = |who: usize| {
        let point = |row: &Row| Some((row.size as f64, row.series[who].median(0)?));
        rows.iter()
            .filter(|row| row.size > 0)
            .filter_map(point)
            .collect::<Vec<_>>()
    };
    let lines: Vec<_> = (0..rows[0].series.len()).map(line).collect();
    let range = |of: fn(&(f64, f64)) -> f64| {
        let values = || lines.iter().flatten().map(of);
        values().fold(f64::MAX, f64::min) / 1.3..values().fold(0.0, f64::max) * 1.3
    };
    let (x, y) = (range(|point| point.0), range(|point| point.1));
    let x_marks = lines[0].iter().map(|point| point.0).collect();
    let y_marks = (0..8).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    let y_marks = y_marks.filter(|mark| y.contains(mark)).collect();
    let mut chart = frame(area, &rows[0].workload).build_cartesian_2d(
        x.log_scale().with_key_points(x_marks),
        y.log_scale().with_key_points(y_marks),
    )?;
    (chart.configure_mesh())
        .label_style((FONT, 14))
        .x_desc("population")
        .y_desc(format!("{} (lower is better)", rows[0].metrics[0]))
        .x_label_formatter(&|size| report::count(*size as usize))
        .y_label_formatter(&|value| format!("{value:.0}"))
        .draw()?;
    for (line, colour) in lines.into_iter().zip(COLOURS).rev() {
        chart.draw_series(LineSeries::new(line, colour.filled().stroke_width(2)).point_size(2))?;
    }
    Ok(())
}

/// A panel of bars for each of the first two metrics, with each bar's figure above it.
fn pacers(area: &Area<'_>, rows: &[Row]) -> Outcome {
    let row = &rows[0];
    let title = format!("{} tasks share 10,000 events a second", row.size);
    let panels = area.titled(&title, (FONT, 19))?.split_evenly((1, 2));
    for (metric, panel) in panels.iter().enumerate() {
        let medians = row.series.iter().filter_map(|series| series.median(metric));
        let values: Vec<_> = medians.collect();
        let top = 1.15 * values.iter().copied().fold(0.0, f64::max);
        let mut chart = ChartBuilder::on(panel)
            .margin(12)
            .caption(&row.metrics[metric], (FONT, 15))
            .build_cartesian_2d(0.0..values.len() as f64, 0.0..top)?;
        let centred = TextStyle::from((FONT, 14)).pos(Pos::new(HPos::Center, VPos::Bottom));
        for (who, (value, colour)) in values.into_iter().zip(COLOURS).enumerate() {
            let middle = who as f64 + 0.5;
            let corners = [(middle - 0.4, 0.0), (middle + 0.4, value)];
            chart.draw_series([Rectangle::new(corners, colour.filled())])?;
            let above = (middle, value + top / 60.0);
            chart.draw_series([Text::new(format!("{value:.0}"), above, &centred)])?;
        }
    }
    Ok(())
}

fn histogram(area: &Area<'_>, rows: &[Row]) -> Outcome {
    let row = &rows[0];
    let bins = row.metrics.len();
    let middles = (0..bins).map(|bin| 100 * bin + 50).collect();
    let mut chart = frame(area, "lateness of a 1 ms sleep")
        .build_cartesian_2d((0..100 * bins).with_key_points(middles), 0.0..100.0)?;
    (chart.configure_mesh())
        .disable_x_mesh()
        .max_light_lines(0)
        .label_style((FONT, 14))
        .x_desc("µs late")
        .y_desc("% of sleeps")
        .x_label_formatter(&|x| {
            row.metrics[x / 100]
                .replace(['%', ' '], "")
                .replace("µs", "")
        })
        .y_label_formatter(&|share| format!("{share:.0}"))
        .draw()?;
    let width = 84 / row.series.len();
    for (who, (series, colour)) in row.series.iter().zip(COLOURS).enumerate() {
        chart.draw_series((0..bins).filter_map(|bin| {
            let left = 100 * bin + 8 + who * width;
            Some(Rectangle::new(
                [(left, 0.0), (left + width, series.median(bin)?)],
                colour.filled(),
            ))
        }))?;
    }
    Ok(())
}
