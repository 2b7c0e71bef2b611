//! Timeouts for axum and other HTTP services, under tower-http's names. Needs the `http` feature.
//!
//! | To stop | Use |
//! |---|---|
//! | a handler that takes too long | [`TimeoutLayer`] |
//! | an upload that stalls, or is too slow | [`RequestBodyTimeoutLayer`] |
//! | any other body that does | [`TimeoutBody`] |
//!
//! They run on the default timer. Unlike tower-http's, they poll the response or the body before
//! the timer, so one that is ready wins, as with a [`Timeout`](crate::Timeout).
//!
//! # Examples
//!
//! ```
//! use axum::{Router, http::StatusCode, routing::post};
//! use pairing_timer::Duration;
//! use pairing_timer::http::{RequestBodyTimeoutLayer, TimeoutLayer};
//!
//! let app: Router = Router::new()
//!     .route("/", post(async |body: String| body))
//!     .layer(RequestBodyTimeoutLayer::new(Duration::from_secs(10)).min_rate(1024))
//!     .layer(TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_secs(60)));
//! ```

mod body;
mod request_body;
mod response;

pub use body::{TimeoutBody, TimeoutError};
pub use request_body::{RequestBodyTimeout, RequestBodyTimeoutLayer};
pub use response::{ResponseFuture, Timeout, TimeoutLayer};
