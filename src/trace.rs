//! Trace events, which vanish without the `tracing` feature.

/// Reports an event under the `pairing_timer` target. A subscriber runs, so hold no lock.
macro_rules! event {
    ($level:ident, $message:literal, $($name:ident = $value:expr),*) => {{
        #[cfg(feature = "tracing")]
        tracing::event!(target: "pairing_timer", tracing::Level::$level, $($name = ?$value,)* $message);
        #[cfg(not(feature = "tracing"))]
        let _ = ($(&$value,)*);
    }};
}

pub(crate) use event;
