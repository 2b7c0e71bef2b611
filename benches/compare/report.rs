//! Results, and their tables.

use serde::{Deserialize, Serialize};

use crate::harness::quantile;

/// The contender that runs a program with its timers left out. A table also shows what the others add to it.
pub const NO_TIMER: &str = "no timer";

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub workload: String,
    pub size: usize,
    pub metrics: Vec<String>,
    pub series: Vec<Series>,
}

#[derive(Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    /// For each round, a figure for each metric.
    pub rounds: Vec<Vec<f64>>,
}

impl Series {
    fn values(&self, metric: usize) -> impl Iterator<Item = f64> {
        self.rounds
            .iter()
            .filter_map(move |round| round.get(metric).copied())
    }

    pub fn median(&self, metric: usize) -> Option<f64> {
        median(self.values(metric))
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    (!values.is_empty()).then(|| quantile(&mut values, 0.5))
}

impl Row {
    fn names(&self) -> Vec<&str> {
        self.series
            .iter()
            .map(|series| series.name.as_str())
            .collect()
    }

    fn suite(&self) -> Option<&str> {
        self.workload.split('/').next()
    }

    fn cell(&self, name: &str, metric: usize) -> Option<String> {
        let who = self.series.iter().position(|series| series.name == name)?;
        let value = figure(self.series[who].median(metric)?);
        let Some(ratio) = self.ratio(who, metric, None).filter(|_| who > 0) else {
            return Some(value);
        };
        let base = self.series.iter().find(|series| series.name == NO_TIMER);
        Some(match base.and_then(|_| self.ratio(who, metric, base)) {
            Some(_) if name == NO_TIMER => value,
            Some(added) => format!("{value} ({ratio:.2}×, added {added:.2}×)"),
            None => format!("{value} ({ratio:.2}×)"),
        })
    }

    /// The median, over the rounds, of how many times better the first contender did than `who`.
    /// The figure of `base` in the same round is first subtracted from both.
    fn ratio(&self, who: usize, metric: usize, base: Option<&Series>) -> Option<f64> {
        let is_rate = self.metrics[metric].ends_with("/s");
        let rounds = (self.series[who].values(metric)).zip(self.series[0].values(metric));
        let ratios = rounds.enumerate().map(|(round, (theirs, ours))| {
            let base = base.map_or(0.0, |base| base.rounds[round][metric]);
            match is_rate {
                true => ours / theirs,
                false => (theirs - base) / (ours - base),
            }
        });
        median(ratios.filter(|ratio| ratio.is_finite()))
    }
}

fn figure(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}

pub fn count(size: usize) -> String {
    match size {
        1.. if size.is_multiple_of(1_000_000) => format!("{}M", size / 1_000_000),
        1.. if size.is_multiple_of(1_000) => format!("{}k", size / 1_000),
        1024.. if size.is_power_of_two() => format!("2^{}", size.ilog2()),
        _ => size.to_string(),
    }
}

/// Prints a Markdown table for each suite.
pub fn print(rows: &[Row]) {
    for rows in rows.chunk_by(|a, b| a.suite() == b.suite()) {
        let mut header = vec!["workload", "size", "unit"];
        for name in rows.iter().flat_map(Row::names) {
            if !header.contains(&name) {
                header.push(name);
            }
        }
        let mut lines = vec![header.iter().map(ToString::to_string).collect::<Vec<_>>()];
        for row in rows {
            for (metric, unit) in row.metrics.iter().enumerate() {
                let cells = header[3..]
                    .iter()
                    .map(|name| row.cell(name, metric).unwrap_or_default());
                let labels = [row.workload.clone(), count(row.size), unit.clone()];
                lines.push(labels.into_iter().chain(cells).collect());
            }
        }
        print_aligned(lines);
    }
    println!(
        "\nIn brackets: the median, over the rounds, of how many times better the first column did."
    );
    println!(
        "\"added\" is the same ratio for the time that a timer adds to the run with no timer."
    );
}

fn print_aligned(mut lines: Vec<Vec<String>>) {
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    println!();
    for line in lines {
        let cells = line
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("| {cell:width$} "));
        println!("{}|", cells.collect::<String>());
    }
}
