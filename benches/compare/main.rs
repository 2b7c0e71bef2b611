//! Compares pairing-timer with its peers. `docs/performance.md` describes the workloads and the method.

#![cfg_attr(
    not(feature = "test-util"),
    allow(dead_code, reason = "the paused workloads use it")
)]

mod case;
mod channel;
mod chart;
mod churn;
#[cfg(feature = "test-util")]
mod expiry;
#[cfg(feature = "reactor")]
mod fixed_rate;
mod harness;
mod heaps;
mod lateness;
#[cfg(feature = "test-util")]
mod map;
#[cfg(feature = "reactor")]
mod pacers;
#[cfg(feature = "test-util")]
mod pauses;
mod programs;
mod report;
mod server;
#[cfg(feature = "io")]
mod streams;
mod subjects;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use clap::Parser;

use case::Case;
use report::Row;

#[derive(Parser)]
#[command(bin_name = "cargo bench -p pairing-timer-benches --")]
/// Measures pairing-timer and its peers, in alternated rounds.
struct Options {
    /// Run the workloads whose names contain any of these [default: program/, sleep/ and queue/]
    filters: Vec<String>,
    /// Run every workload
    #[arg(long, conflicts_with = "filters")]
    all: bool,
    /// Name the workloads and their sizes, and stop
    #[arg(long)]
    list: bool,
    /// Add pingora-timeout, async-io, nexus-timer and, with the `variants` feature, a single heap
    #[arg(long)]
    peers: bool,
    /// Populations to use in place of each workload's own, such as 1k,100k,1M
    #[arg(long, value_delimiter = ',', value_parser = parse_size)]
    sizes: Vec<usize>,
    /// Rounds to run in place of each workload's own
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// Run only the contender of this name, for profiling
    #[arg(long)]
    only: Option<String>,
    /// Write every round's figures to this file, relative to the repository
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw a chart of each workload into this folder, relative to the repository
    #[arg(long, value_name = "FOLDER")]
    svg: Option<PathBuf>,
    /// Measure this one row and print it as JSON
    #[arg(long, hide = true, num_args = 2)]
    row: Vec<String>,
    /// Passed by `cargo bench`, but not by `cargo test`
    #[arg(long, hide = true)]
    bench: bool,
}

fn parse_size(text: &str) -> Result<usize, String> {
    let (digits, unit) = match text.split_at_checked(text.len().saturating_sub(1)) {
        Some((digits, "k")) => (digits, 1_000),
        Some((digits, "M")) => (digits, 1_000_000),
        _ => (text, 1),
    };
    let size = digits.parse().ok().and_then(|n: usize| n.checked_mul(unit));
    size.filter(|&size| size > 0)
        .ok_or("expected a positive count, such as 500, 10k or 1M".into())
}

fn cases(options: &Options) -> Vec<Case> {
    let mut cases = [
        churn::cases,
        #[cfg(feature = "test-util")]
        expiry::cases,
        #[cfg(feature = "test-util")]
        map::cases,
        channel::cases,
        #[cfg(feature = "test-util")]
        pauses::cases,
        lateness::cases,
        #[cfg(feature = "reactor")]
        pacers::cases,
        #[cfg(feature = "reactor")]
        fixed_rate::cases,
        heaps::cases,
        server::cases,
        programs::cases,
        #[cfg(feature = "io")]
        streams::cases,
    ]
    .iter()
    .flat_map(|cases| cases())
    .collect::<Vec<_>>();
    let suites = [
        "program/", "sleep/", "queue/", "map/", "channel/", "shape/", "reactor/", "precise/",
    ];
    cases.sort_by_key(|case| {
        suites
            .iter()
            .take_while(|suite| !case.name.starts_with(*suite))
            .count()
    });
    cases.retain(|case| match &options.filters[..] {
        [] => {
            options.all
                || options.list
                || suites[..3].iter().any(|suite| case.name.starts_with(suite))
        }
        filters => filters.iter().any(|filter| case.name.contains(filter)),
    });
    for case in &mut cases {
        case.contenders.retain(|contender| match &options.only {
            Some(only) => contender.name == only,
            None => options.peers || !contender.optional,
        });
        if !options.sizes.is_empty() && case.scalable {
            case.sizes.clone_from(&options.sizes);
        }
    }
    cases.retain(|case| !case.contenders.is_empty());
    cases
}

/// Each row gets a process of its own. Pausing tokio's clock once slows `Instant::now` for good,
/// and some peers leave a thread running.
fn measure_in_child(case: &Case, size: usize) -> Result<Row, Box<dyn Error>> {
    let output = Command::new(std::env::current_exe()?)
        .args(std::env::args_os().skip(1))
        .args(["--row", &case.name, &size.to_string()])
        .stderr(Stdio::inherit())
        .output()?;
    if !output.status.success() {
        return Err(format!("{} failed: {}", case.name, output.status).into());
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    let cases = cases(&options);
    if let [name, size] = &options.row[..] {
        let case = cases
            .iter()
            .find(|case| case.name == *name)
            .ok_or("no such workload")?;
        return Ok(serde_json::to_writer(
            std::io::stdout(),
            &case.measure(size.parse()?, options.rounds.map(usize::from)),
        )?);
    }
    if cases.is_empty() {
        return Err("no workload matches; --list names them".into());
    }
    if options.list || !options.bench {
        cases
            .iter()
            .for_each(|case| println!("{} {:?}", case.name, case.sizes));
        return Ok(());
    }

    let (start, mut rows, mut failures) = (Instant::now(), Vec::new(), Vec::new());
    let total: usize = cases.iter().map(|case| case.sizes.len()).sum();
    for case in &cases {
        for &size in &case.sizes {
            let (number, seconds) = (rows.len() + failures.len() + 1, start.elapsed().as_secs());
            eprintln!(
                "[{number}/{total}, {seconds} s] {} {}",
                case.name,
                report::count(size)
            );
            match measure_in_child(case, size) {
                Ok(row) => rows.push(row),
                Err(error) => failures.push(error.to_string()),
            }
        }
    }
    report::print(&rows);
    match harness::has_test_util() {
        true => println!("tokio was built with `test-util`, as in a program's tests."),
        false => println!("tokio was built without `test-util`, as in a released program."),
    }
    // Cargo starts a benchmark in its package's folder, which is not where the user typed the path.
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    if let Some(file) = &options.json {
        std::fs::write(repository.join(file), serde_json::to_vec(&rows)?)?;
    }
    if let Some(folder) = &options.svg {
        chart::draw_all(&rows, &repository.join(folder))?;
    }
    match failures.is_empty() {
        true => Ok(()),
        false => Err(failures.join("; ").into()),
    }
}
