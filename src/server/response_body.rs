//! A response's body, which keeps its connection busy and is sent in slices on HTTP/2.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::BoxError;
use bytes::{Buf, Bytes};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::connection::InFlight;
use super::executor::record_body_poll;

/// HTTP/2's usual frame size.
const MAX_SLICE: usize = 16 * 1024;
/// Data up to this size is not split, which saves a small response a second frame.
const MAX_UNSPLIT: usize = 1024;

pin_project! {
    pub(super) struct ResponseBody<B> {
        // `None` in a response that the server has made itself.
        #[pin]
        body: Option<B>,
        // What is left of the frame that is being sliced.
        rest: Bytes,
        // `None` on HTTP/2, where the stream's task keeps the connection busy.
        http1_in_flight: Option<InFlight>,
    }
}

impl<B> ResponseBody<B> {
    pub(super) fn new(body: Option<B>, http1_in_flight: Option<InFlight>) -> Self {
        Self {
            body,
            rest: Bytes::new(),
            http1_in_flight,
        }
    }
}

impl<B: Body<Error: Into<BoxError>>> ResponseBody<B> {
    fn poll_whole_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(body) = self.project().body.as_pin_mut() else {
            return Poll::Ready(None);
        };
        let to_bytes = |mut data: B::Data| data.copy_to_bytes(data.remaining());
        let poll = body.poll_frame(cx).map_err(Into::into);
        poll.map_ok(|frame| frame.map_data(to_bytes))
    }

    /// h2 takes a whole frame as soon as one byte of it fits the window, and the stream would then look
    /// finished. Slices show the client's progress, and the last byte, on its own, is taken only when
    /// all the others fit.
    fn poll_slice(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.rest.is_empty() {
            match ready!(self.as_mut().poll_whole_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) if data.len() > MAX_UNSPLIT => *self.as_mut().project().rest = data,
                Some(Ok(data)) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let rest = self.project().rest;
        let slice = rest.split_to((rest.len() - 1).clamp(1, MAX_SLICE));
        Poll::Ready(Some(Ok(Frame::data(slice))))
    }
}

impl<B: Body<Error: Into<BoxError>>> Body for ResponseBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if self.http1_in_flight.is_some() {
            return self.poll_whole_frame(cx);
        }
        let poll = self.poll_slice(cx);
        record_body_poll(match &poll {
            Poll::Ready(Some(Ok(frame))) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        });
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let inner = (self.body.as_ref()).map_or(SizeHint::with_exact(0), B::size_hint);
        let (mut hint, rest) = (SizeHint::new(), self.rest.len() as u64);
        hint.set_lower(inner.lower().saturating_add(rest));
        if let Some(upper) = inner.upper() {
            hint.set_upper(upper.saturating_add(rest));
        }
        hint
    }
}
