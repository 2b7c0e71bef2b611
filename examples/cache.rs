//! A cache that many tasks share, whose entries expire unless they are used.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use pairing_timer::delay_map::Entry;
use pairing_timer::{DelayMap, Duration, Instant, sleep};

const TIME_TO_IDLE: Duration = Duration::from_millis(250);

struct Cache {
    pages: Mutex<DelayMap<&'static str, String>>,
    start: Instant,
}

impl Cache {
    fn serve(&self, page: &'static str) {
        let mut pages = self.pages.lock().unwrap();
        // An entry that is due stays in the map until it is taken, and this task may get the lock
        // before the one that evicts.
        let expired: Vec<_> = pages.drain_expired().collect();
        let event = match pages.entry(page) {
            Entry::Occupied(mut entry) => {
                entry.reset(TIME_TO_IDLE);
                format!("hit     {page}: {}", entry.get())
            }
            Entry::Vacant(entry) => {
                let html = entry.insert(format!("<h1>{page}</h1>"), TIME_TO_IDLE);
                format!("miss    {page}: {html}")
            }
        };
        drop(pages);
        expired.into_iter().for_each(|entry| self.evict(entry));
        self.log(&event);
    }

    /// Holds the lock only during each poll. With an async mutex, `lock().await.next_expired().await`
    /// would hold it during the wait, and no other task could use the cache.
    async fn evict_for_ever(&self) {
        loop {
            let next = poll_fn(|cx| match self.pages.lock().unwrap().poll_expired(cx) {
                Poll::Ready(Some(entry)) => Poll::Ready(entry),
                // An empty map wakes this task at the next insert.
                Poll::Ready(None) | Poll::Pending => Poll::Pending,
            });
            self.evict(next.await);
        }
    }

    fn evict(&self, (page, html): (&str, String)) {
        self.log(&format!("expired {page}, freeing {} bytes", html.len()));
    }

    fn log(&self, event: &str) {
        println!("{:>4} ms  {event}", self.start.elapsed().as_millis());
    }
}

#[tokio::main]
async fn main() {
    let cache = Arc::new(Cache {
        pages: Mutex::default(),
        start: Instant::now(),
    });
    let evictor = Arc::clone(&cache);
    tokio::spawn(async move { evictor.evict_for_ever().await });

    for page in ["/home", "/about", "/home", "/news", "/home", "/about"] {
        let cache = Arc::clone(&cache);
        tokio::spawn(async move { cache.serve(page) });
        sleep(Duration::from_millis(100)).await;
    }
    while !cache.pages.lock().unwrap().is_empty() {
        sleep(TIME_TO_IDLE).await;
    }
}
