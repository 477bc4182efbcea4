//! The outermost layer: the one place where an error becomes a response.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http::header::{ALLOW, CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, Version};
use pin_project_lite::pin_project;
use tower::{Layer, Service};

use super::reply::{Content, Recipient};
use super::{Error, Exchange, Pulse, Reply};
use crate::fleet::{LocalState, State};

pub struct RespondLayer;

#[derive(Clone)]
pub struct Respond<S>(S);

impl<S> Layer<S> for RespondLayer {
    type Service = Respond<S>;

    fn layer(&self, inner: S) -> Respond<S> {
        Respond(inner)
    }
}

impl<S: Service<Exchange, Response = Response<Content>, Error = Error>> Service<Exchange>
    for Respond<S>
{
    type Response = Response<Reply>;
    type Error = Infallible;
    type Future = Responding<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(cx).map(|_| Ok(()))
    }

    #[inline]
    fn call(&mut self, exchange: Exchange) -> Self::Future {
        let client = exchange.client.clone();
        client.requests.update(|requests| requests + 1);
        let pulse = (exchange.version == Version::HTTP_2).then(Rc::<Pulse>::default);
        client.pulse.set(pulse.clone());
        let recipient = Recipient {
            version: exchange.version,
            pulse,
            record: exchange.record.clone(),
            _open: client.open.ticket(),
            client,
        };
        let (state, is_head) = (exchange.state.clone(), exchange.head.method == Method::HEAD);
        Responding { inner: self.0.call(exchange), recipient: Some(recipient), state, is_head }
    }
}

pin_project! {
    pub struct Responding<F> {
        #[pin]
        inner: F,
        recipient: Option<Recipient>,
        state: LocalState,
        is_head: bool,
    }
}

impl<F: Future<Output = Result<Response<Content>, Error>>> Future for Responding<F> {
    type Output = Result<Response<Reply>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = ready!(this.inner.poll(cx));
        let recipient = this.recipient.take().expect("a future is not polled after it is ready");
        let response = result.unwrap_or_else(|error| explain(error, &recipient, this.state));
        if let Some(record) = &recipient.record {
            record.entry.borrow_mut().status = response.status().as_u16();
        }
        // RFC 9110, section 6.4.1.
        let bodiless = *this.is_head || matches!(response.status().as_u16(), 204 | 304);
        Poll::Ready(Ok(response
            .map(|content| Reply::new(if bodiless { Content::NONE } else { content }, recipient))))
    }
}

#[cold]
fn explain(error: Error, recipient: &Recipient, state: &State) -> Response<Content> {
    let answer = error.answer();
    state.metrics.own_responses.with_label_values(&[answer.error]).inc();
    if let Some(record) = &recipient.record {
        record.entry.borrow_mut().error = Some(answer.error);
    }
    let mut response =
        Response::new(Content::Own(format!("{}: {}\n", answer.status, answer.details).into()));
    *response.status_mut() = answer.status;
    let headers = response.headers_mut();
    if let Ok(status) =
        format!("limpet; error={}; details=\"{}\"", answer.error, answer.details).try_into()
    {
        headers.insert("proxy-status", status);
    }
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if matches!(error, Error::Connect) {
        headers.insert(
            ALLOW,
            HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
        );
    }
    // What follows a request that we could not make sense of cannot be trusted to be a request.
    let confused = matches!(
        error,
        Error::BadRequest(_) | Error::Connect | Error::UnknownCoding | Error::Client(_)
    );
    if confused && recipient.version != Version::HTTP_2 {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
