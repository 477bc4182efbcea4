//! The outermost layer: the one place where an error becomes a response.

use std::convert::Infallible;
use std::fmt::Display;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::header::{ALLOW, CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode};
use pin_project_lite::pin_project;
use tower::{Layer, Service};
use tracing::info;

use super::client::Client;
use super::error::{ALLOWED_METHODS, Error, ErrorType, Explanation};
use super::record::Record;
use super::reply::Reply;
use super::request::Received;
use crate::clock::Time;
use crate::fields;
use crate::fleet::{LocalState, State};
use crate::telemetry::{Entry, Throttle};

pub struct RespondLayer;

#[derive(Clone)]
pub struct Respond<S>(S);

impl<S> Layer<S> for RespondLayer {
    type Service = Respond<S>;

    fn layer(&self, inner: S) -> Respond<S> {
        Respond(inner)
    }
}

impl<S: Service<Received, Response = Response<Reply>, Error = Error>> Service<Received>
    for Respond<S>
{
    type Response = Response<Reply>;
    type Error = Infallible;
    type Future = Responding<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx).map(|_| Ok(()))
    }

    #[inline]
    fn call(&mut self, request: Received) -> Self::Future {
        Responding {
            state: request.arrival.state.clone(),
            record: request.arrival.record.clone(),
            is_head: request.head.method == Method::HEAD,
            is_multiplexed: request.is_multiplexed,
            inner: self.0.call(request),
        }
    }
}

pin_project! {
    pub struct Responding<F> {
        #[pin]
        inner: F,
        state: LocalState,
        record: Record,
        is_head: bool,
        is_multiplexed: bool,
    }
}

impl<F: Future<Output = Result<Response<Reply>, Error>>> Future for Responding<F> {
    type Output = Result<Response<Reply>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let mut response = ready!(this.inner.poll(cx))
            .unwrap_or_else(|error| explain(error, this.state, this.record, *this.is_multiplexed));
        let status = response.status();
        this.record.note(|entry| entry.status = status.as_u16());
        if fields::has_no_body(*this.is_head, status) && status != StatusCode::SWITCHING_PROTOCOLS {
            *response.body_mut() = Reply::own("", this.record);
        }
        // HTTP/2 clients take a 204 with a length for malformed (RFC 9110, section 8.6).
        if status == StatusCode::NO_CONTENT {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        Poll::Ready(Ok(response))
    }
}

#[cold]
fn explain(error: Error, state: &State, record: &Record, is_multiplexed: bool) -> Response<Reply> {
    let Explanation { status, kind, details } = error.explain();
    count(kind, &details, state, record);
    let mut response = Response::new(Reply::own(format!("{status}: {details}\n"), record));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    let proxy_status = format!("limpet; error={}; details=\"{details}\"", kind.label());
    if let Ok(proxy_status) = proxy_status.try_into() {
        headers.insert("proxy-status", proxy_status);
    }
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(ALLOW, ALLOWED_METHODS);
    }
    if error.ends_the_connection() && !is_multiplexed {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Leaves a trace of a head that was answered with `status` before it could become a request.
/// `cause` must not quote it.
#[cold]
pub fn note_unparsable(status: StatusCode, cause: &dyn Display, client: &Client, state: &State) {
    static THROTTLE: Throttle = Throttle::new();
    let now = Time::now();
    let record = Record::new(state, now, || Entry::without_head(client.peer));
    record.note(|entry| entry.status = status.as_u16());
    count(ErrorType::Request, cause, state, &record);
    if THROTTLE.allows(now) {
        info!(peer = %client.peer, status = status.as_u16(), %cause, "request refused");
    }
}

fn count(kind: ErrorType, details: &dyn Display, state: &State, record: &Record) {
    state.metrics.own_responses.with_label_values(&[kind.label()]).inc();
    record.note(|entry| {
        entry.error = Some(kind.label());
        // A failed attempt has left a more exact cause than the one that the client is told.
        entry.details.get_or_insert_with(|| details.to_string());
    });
}
