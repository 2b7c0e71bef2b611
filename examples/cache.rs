//! A cache whose entries expire unless they are used, owned by one task.

use pairing_timer::delay_map::Entry;
use pairing_timer::{DelayMap, Duration, Instant, sleep};
use tokio::sync::mpsc;

const TIME_TO_IDLE: Duration = Duration::from_millis(250);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (sender, mut requests) = mpsc::channel(1);
    tokio::spawn(async move {
        for page in ["/home", "/about", "/home", "/news", "/home", "/about"] {
            sender
                .send(page)
                .await
                .expect("the cache outlives its requests");
            sleep(Duration::from_millis(100)).await;
        }
    });

    let (mut cache, start) = (DelayMap::new(), Instant::now());
    loop {
        tokio::select! {
            Some(page) = requests.recv() => {
                // An entry that is due stays in the map until it is taken, and `select!` may
                // choose this branch before the one that takes it.
                cache.drain_expired().for_each(|entry| evict(start, entry));
                match cache.entry(page) {
                    Entry::Occupied(mut entry) => {
                        entry.reset(TIME_TO_IDLE);
                        log(start, format!("hit     {page}: {}", entry.get()));
                    }
                    Entry::Vacant(entry) => {
                        let html = entry.insert(render(page), TIME_TO_IDLE);
                        log(start, format!("miss    {page}: {html}"));
                    }
                }
            }
            entry = cache.next_expired(), if !cache.is_empty() => evict(start, entry),
            else => break,
        }
    }
}

fn evict(start: Instant, (page, html): (&str, String)) {
    log(
        start,
        format!("expired {page}, freeing {} bytes", html.len()),
    );
}

fn log(start: Instant, event: String) {
    println!("{:>4} ms  {event}", start.elapsed().as_millis());
}

fn render(page: &str) -> String {
    format!("<h1>{page}</h1>")
}
