//! A layer that changes or refuses a request without waiting for anything.

use std::future::{Ready, ready};
use std::task::{Context, Poll};

use futures_util::future::Either;
use tower::{Layer, Service};

use super::{Error, Exchange};

pub struct StepLayer<F>(pub F);

#[derive(Clone)]
pub struct Step<F, S> {
    step: F,
    inner: S,
}

impl<F: Copy, S> Layer<S> for StepLayer<F> {
    type Service = Step<F, S>;

    fn layer(&self, inner: S) -> Self::Service {
        Step { step: self.0, inner }
    }
}

impl<F: Fn(&mut Exchange) -> Result<(), Error>, S: Service<Exchange, Error = Error>>
    Service<Exchange> for Step<F, S>
{
    type Response = S::Response;
    type Error = Error;
    type Future = Either<S::Future, Ready<Result<S::Response, Error>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&mut self, mut exchange: Exchange) -> Self::Future {
        match (self.step)(&mut exchange) {
            Ok(()) => Either::Left(self.inner.call(exchange)),
            Err(error) => Either::Right(ready(Err(error))),
        }
    }
}
