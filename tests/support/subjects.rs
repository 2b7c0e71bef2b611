//! Every kind of timer, behind one interface.

use std::future::{Pending, pending};
use std::pin::Pin;
use std::task::{Context, Poll};

use pairing_timer::delay_queue::Key;
use pairing_timer::{DelayMap, DelayQueue, Instant, Interval, Sleep, Timeout, Timer};

use super::HOUR;

/// Something that becomes ready at a deadline, which can be moved before or afterwards.
pub trait Subject: Send {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()>;
    fn move_to(&mut self, deadline: Instant);
}

impl Future for Box<dyn Subject> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_due(cx)
    }
}

pub type Make = fn(&Timer, Instant) -> Box<dyn Subject>;

pub const SUBJECTS: &[(&str, Make)] = &[
    ("Sleep", |timer, at| {
        Box::new(Box::pin(timer.sleep_until(at)))
    }),
    ("Timeout", |timer, at| {
        Box::new(Box::pin(timer.timeout_at(at, pending())))
    }),
    ("Interval", |timer, at| {
        Box::new(timer.interval_at(at, HOUR))
    }),
    ("DelayQueue", |timer, at| {
        let mut queue = timer.delay_queue();
        let key = queue.insert_at((), at);
        Box::new((queue, key))
    }),
    ("DelayMap", |timer, at| {
        let mut map = timer.delay_map();
        map.insert_at((), (), at);
        Box::new(map)
    }),
    #[cfg(feature = "io")]
    ("IdleTimeout", idle::make),
];

impl Subject for Pin<Box<Sleep>> {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.as_mut().poll(cx)
    }

    fn move_to(&mut self, deadline: Instant) {
        self.as_mut().reset(deadline);
    }
}

impl Subject for Pin<Box<tokio::time::Sleep>> {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.as_mut().poll(cx)
    }

    fn move_to(&mut self, deadline: Instant) {
        self.as_mut().reset(deadline);
    }
}

impl Subject for Pin<Box<Timeout<Pending<()>>>> {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.as_mut().poll(cx).map(drop)
    }

    fn move_to(&mut self, deadline: Instant) {
        self.as_mut().reset(deadline);
    }
}

impl Subject for Interval {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_tick(cx).map(drop)
    }

    fn move_to(&mut self, deadline: Instant) {
        self.reset_at(deadline);
    }
}

impl Subject for (DelayQueue<()>, Key) {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.0
            .poll_expired(cx)
            .map(|item| item.unwrap().into_inner())
    }

    fn move_to(&mut self, deadline: Instant) {
        if !self.0.try_reset_at(&self.1, deadline) {
            self.1 = self.0.insert_at((), deadline);
        }
    }
}

impl Subject for DelayMap<(), ()> {
    fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_expired(cx).map(|entry| entry.unwrap().0)
    }

    fn move_to(&mut self, deadline: Instant) {
        self.insert_at((), (), deadline);
    }
}

#[cfg(feature = "io")]
mod idle {
    use pairing_timer::io::IdleTimeout;
    use tokio::io::{AsyncRead, DuplexStream, ReadBuf, duplex};

    use super::*;

    struct Idle {
        stream: IdleTimeout<DuplexStream>,
        _peer: DuplexStream,
        timer: Timer,
        /// No later than the stream's time began.
        since: Instant,
    }

    fn now(timer: &Timer) -> Instant {
        timer.sleep(HOUR).deadline() - HOUR
    }

    pub fn make(timer: &Timer, at: Instant) -> Box<dyn Subject> {
        let ((stream, _peer), since) = (duplex(1), now(timer));
        let stream = IdleTimeout::with_timer(stream, at - since, timer.clone());
        Box::new(Idle {
            stream,
            _peer,
            timer: timer.clone(),
            since,
        })
    }

    impl Subject for Idle {
        fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<()> {
            let before = now(&self.timer);
            let read = Pin::new(&mut self.stream).poll_read(cx, &mut ReadBuf::new(&mut [0]));
            // The next idle time starts within that poll.
            read.map(|read| self.since = read.map_or(before, |()| panic!("nothing was sent")))
        }

        fn move_to(&mut self, deadline: Instant) {
            self.stream.set_timeout(deadline - self.since);
        }
    }
}
