//! Makes a tower layer of a step that waits for nothing.

use std::pin::Pin;
use std::task::{Context, Poll};

use http::Response;
use pin_project_lite::pin_project;
use tower::{Layer, Service};

use super::error::Error;
use super::reply::Reply;

/// Takes a request from stage `In` to the next, or answers it, and may change the response.
pub trait Filter<In>: Copy {
    type Out;
    /// What it keeps from the request until the response.
    type Memo;

    fn on_request(&self, request: In) -> Result<Verdict<Self::Out, Self::Memo>, Error>;

    /// Sees every response from further in. An error becomes a response only in the outermost layer.
    fn on_response(_memo: &Self::Memo, _response: &mut Response<Reply>) {}
}

pub enum Verdict<Out, Memo = ()> {
    Pass(Out, Memo),
    Answer(Box<Response<Reply>>),
}

pub struct FilterLayer<F>(pub F);

#[derive(Clone)]
pub struct Filtered<F, S> {
    filter: F,
    inner: S,
}

impl<F: Copy, S> Layer<S> for FilterLayer<F> {
    type Service = Filtered<F, S>;

    fn layer(&self, inner: S) -> Self::Service {
        Filtered { filter: self.0, inner }
    }
}

impl<In, F, S> Service<In> for Filtered<F, S>
where
    F: Filter<In>,
    S: Service<F::Out, Response = Response<Reply>, Error = Error>,
{
    type Response = Response<Reply>;
    type Error = Error;
    type Future = Filtering<In, F, S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, request: In) -> Self::Future {
        match self.filter.on_request(request) {
            Ok(Verdict::Pass(next, memo)) => {
                Filtering::Passed { inner: self.inner.call(next), memo }
            }
            Ok(Verdict::Answer(response)) => Filtering::Answered { response: Some(response) },
            Err(error) => Filtering::Refused { error },
        }
    }
}

pin_project! {
    #[project = Projected]
    pub enum Filtering<In, F: Filter<In>, Inner> {
        Passed { #[pin] inner: Inner, memo: F::Memo },
        Answered { response: Option<Box<Response<Reply>>> },
        Refused { error: Error },
    }
}

impl<In, F, Inner> Future for Filtering<In, F, Inner>
where
    F: Filter<In>,
    Inner: Future<Output = Result<Response<Reply>, Error>>,
{
    type Output = Inner::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match self.project() {
            Projected::Passed { inner, memo } => {
                let mut polled = inner.poll(cx);
                if let Poll::Ready(Ok(response)) = &mut polled {
                    F::on_response(memo, response);
                }
                return polled;
            }
            Projected::Answered { response } => {
                Ok(*response.take().expect("a future is not polled after it is ready"))
            }
            Projected::Refused { error } => Err(*error),
        })
    }
}
