//! A workload, and the contenders that run it.

use crate::harness::M;
use crate::report::{Row, Series};

pub const OURS: &str = "pairing-timer";

pub struct Case {
    pub name: String,
    pub sizes: Vec<usize>,
    /// Whether `--sizes` applies.
    pub scalable: bool,
    rounds: usize,
    pub metrics: Vec<String>,
    /// The first contender is the one that the others are compared with.
    pub contenders: Vec<Contender>,
}

pub struct Contender {
    pub name: &'static str,
    /// Whether it runs only under `--peers`.
    pub optional: bool,
    /// One round at a given size, returning a figure for each metric that applies.
    run: Box<dyn Fn(usize) -> Vec<f64>>,
}

impl Contender {
    pub fn new<R: Into<Vec<f64>>>(name: &'static str, run: impl Fn(usize) -> R + 'static) -> Self {
        Self {
            name,
            optional: false,
            run: Box::new(move |size| run(size).into()),
        }
    }

    pub fn optional(self) -> Self {
        Self {
            optional: true,
            ..self
        }
    }
}

impl Case {
    pub fn new(name: impl Into<String>, sizes: &[usize], contenders: Vec<Contender>) -> Self {
        Self {
            name: name.into(),
            sizes: sizes.into(),
            scalable: true,
            rounds: 7,
            metrics: vec!["ns".into()],
            contenders,
        }
    }

    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    pub fn fixed_size(self) -> Self {
        Self {
            scalable: false,
            ..self
        }
    }

    pub fn metrics(self, metrics: &[impl ToString]) -> Self {
        Self {
            metrics: metrics.iter().map(ToString::to_string).collect(),
            ..self
        }
    }

    /// Runs the contenders one after another, starting each round with a different one. Unless told how
    /// many rounds to run, it gives a population of a million or more three at most.
    pub fn measure(&self, size: usize, rounds: Option<usize>) -> Row {
        let empty = |contender: &Contender| Series {
            name: contender.name.into(),
            rounds: Vec::new(),
        };
        let mut series: Vec<_> = self.contenders.iter().map(empty).collect();
        let rounds = rounds.unwrap_or(if size < M {
            self.rounds
        } else {
            self.rounds.min(3)
        });
        for round in 0..rounds {
            for offset in 0..series.len() {
                let who = (round + offset) % series.len();
                series[who].rounds.push((self.contenders[who].run)(size));
            }
        }
        Row {
            workload: self.name.clone(),
            size,
            metrics: self.metrics.clone(),
            series,
        }
    }
}
