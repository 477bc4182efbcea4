//! Max-Forwards, with which a client asks a certain hop about itself (RFC 9110, section 7.6.2).

use http::header::{ALLOW, MAX_FORWARDS};
use http::{Method, Response};

use super::error::{ALLOWED_METHODS, Error};
use super::filter::{Filter, Verdict};
use super::reply::Reply;
use super::request::Request;

#[derive(Clone, Copy)]
pub struct MaxForwards;

impl Filter<Request> for MaxForwards {
    type Out = Request;
    type Memo = ();

    #[inline]
    fn on_request(&self, mut request: Request) -> Result<Verdict<Request>, Error> {
        let head = &mut request.head;
        if matches!(head.method, Method::OPTIONS | Method::TRACE)
            && let Some(value) = head.headers.get(MAX_FORWARDS)
            && let Some(hops) = value.to_str().ok().and_then(|text| text.parse::<u64>().ok())
        {
            match hops.checked_sub(1) {
                Some(left) => drop(head.headers.insert(MAX_FORWARDS, left.into())),
                // An echo would show cookies and credentials to any script that can send a TRACE.
                None if head.method == Method::TRACE => return Err(Error::Trace),
                None => {
                    let mut response = Response::new(Reply::own("", &request.arrival.record));
                    response.headers_mut().insert(ALLOW, ALLOWED_METHODS);
                    return Ok(Verdict::Answer(response.into()));
                }
            }
        }
        Ok(Verdict::Pass(request, ()))
    }
}
