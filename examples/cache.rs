//! A cache whose entries expire unless they are used, owned by one task.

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
        let event = tokio::select! {
            Some(page) = requests.recv() => {
                if cache.reset(page, TIME_TO_IDLE) {
                    format!("hit     {page}")
                } else {
                    cache.insert(page, render(page), TIME_TO_IDLE);
                    format!("miss    {page}")
                }
            }
            (page, html) = cache.next_expired(), if !cache.is_empty() => {
                format!("expired {page}, freeing {} bytes", html.len())
            }
            else => break,
        };
        println!("{:>4} ms  {event}", start.elapsed().as_millis());
    }
}

fn render(page: &str) -> String {
    format!("<h1>{page}</h1>")
}
