//! Timers on a system clock that steps back, moves in coarse steps or is simulated, and on a wall clock
//! that jumps; and jitter after a fork.
//!
//! The program builds `shim.c` with the C compiler that Rust links with, and runs itself again with
//! that preloaded. The clock belongs to the process, so the checks run one by one.

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn main() {}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod checks;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod fork;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod wall;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn main() {
    use std::process::Command;
    use std::time::{Duration, Instant};
    use std::{env, fs, thread};

    if env::var_os("CLOCK_FILE").is_some() {
        // This comes first, while the process has one thread.
        fork::forked_workers_draw_different_jitter();
        wall::run_all();
        return checks::run_all();
    }
    let stem = format!(
        "{}/clock-{}",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    let (shim, file) = (format!("{stem}.so"), format!("{stem}.settings"));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clocks/shim.c");
    let mut cc = Command::new("cc");
    cc.args(["-O2", "-shared", "-fPIC", "-o", &shim, source, "-ldl"]);
    assert!(cc.status().unwrap().success());
    fs::write(&file, [0; 56]).unwrap();

    let mut command = Command::new(env::current_exe().unwrap());
    let mut child = command
        .env("LD_PRELOAD", &shim)
        .env("CLOCK_FILE", &file)
        .spawn()
        .unwrap();
    // A lost timer is a hang, which only this process has a sound clock to detect.
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > Duration::from_secs(120) {
            child.kill().unwrap();
        }
        thread::sleep(Duration::from_millis(20));
    }
    fs::remove_file(shim).and(fs::remove_file(file)).unwrap();
    assert!(child.wait().unwrap().success(), "a check failed or hung");
    println!("clocks: ok");
}
