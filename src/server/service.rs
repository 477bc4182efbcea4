//! Passes hyper's requests to the proxy, and the proxy's responses back.

use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use http::header::WWW_AUTHENTICATE;
use http::header::{CONNECTION, EXPECT, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Version};
use http_body::Body;
use hyper::body::Incoming;
use pin_project_lite::pin_project;

use super::bulk;
use super::connection::{Connection, Leftover, Open, Takeover};
use super::request_body::RequestBody;
use super::response_body::ResponseBody;
use super::stream_watch::StreamProgress;
use crate::clock::Time;
use crate::proxy::{Proxy, Received, Reply, is_broadcast_anywhere, signs_in_a_connection};
use crate::upstream::UploadSource;

pub struct Service<P> {
    pub connection: Rc<Connection>,
    pub is_multiplexed: bool,
    pub proxy: P,
}

impl<P: Proxy> hyper::service::Service<Request<Incoming>> for Service<P> {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = Serving<P::Future>;

    #[inline]
    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let Self { connection, is_multiplexed, proxy } = self;
        let open = Open::request(connection);
        connection.sequence.begin_request();
        let progress = is_multiplexed.then(Rc::<StreamProgress>::default);
        let version = request.version();
        let has_body = !request.body().is_end_stream();
        let awaits_continue = has_body && request.headers().contains_key(EXPECT);
        let persists = version == Version::HTTP_11 && !asks_to_close(request.headers());
        let may_bypass_hyper = persists && !has_body;
        // hyper does not tell whether chunks came with a length too (RFC 9112, section 6.1).
        let is_chunked = has_body && request.headers().contains_key(TRANSFER_ENCODING);
        connection.sequence.may_have_a_next.set(persists && !is_chunked);
        let request = request.map(|incoming| {
            has_body.then(|| {
                Box::pin(RequestBody::new(incoming, connection, progress.clone(), awaits_continue))
                    as UploadSource
            })
        });
        let state = connection.worker.state();
        // Senders of purges often never read, and would go on writing to a connection that has ended.
        let may_retire = connection.activity.borrow().has_age_limit()
            && (request.method().is_safe() || !is_broadcast_anywhere(&state, request.method()));
        let received = Received::new(request, *is_multiplexed, connection.client.clone(), state);
        Serving {
            response: proxy.clone().call(received),
            open: Some(open),
            progress,
            version,
            may_bypass_hyper,
            may_retire,
        }
    }
}

pin_project! {
    pub struct Serving<F> {
        #[pin]
        response: F,
        open: Option<Open>,
        progress: Option<Rc<StreamProgress>>,
        version: Version,
        // The request leaves nothing for hyper to do after the response.
        may_bypass_hyper: bool,
        // The response ends an HTTP/1 connection if that is past its age by then.
        may_retire: bool,
    }
}

impl<F: Future<Output = Result<Response<Reply>, Infallible>>> Future for Serving<F> {
    type Output = Result<Response<ResponseBody>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let Ok(mut response) = ready!(this.response.poll(cx));
        let open = this.open.take().expect("a future is not polled after it is ready");
        match this.progress {
            Some(progress) => progress.watch(),
            None => {
                settle_connection(&mut response, *this.version, *this.may_retire, &open.connection)
            }
        }
        Poll::Ready(Ok(response.map(|reply| {
            let connection = &open.connection;
            if *this.may_bypass_hyper && is_bulk(&reply, connection) {
                connection.sequence.ask_for_takeover(Takeover::Bulk(reply));
                return ResponseBody::new(None, open, None);
            }
            ResponseBody::new(Some(reply), open, this.progress.take())
        })))
    }
}

/// Any option but `keep-alive` is taken for `close`, which at worst costs a copy.
#[inline]
fn asks_to_close(request: &HeaderMap) -> bool {
    request
        .get_all(CONNECTION)
        .iter()
        .any(|line| !line.as_bytes().eq_ignore_ascii_case(b"keep-alive"))
}

#[inline]
fn is_bulk(reply: &Reply, connection: &Connection) -> bool {
    reply.can_splice()
        && reply.size_hint().lower() >= bulk::MIN_BYTES
        && !connection.stream.borrow().is_tls()
}

/// Whether it has a challenge that must be answered on this connection. One that only names its
/// scheme begins a sign-in, which the client may as well do on a new connection.
fn continues_a_sign_in(response: &Response<Reply>) -> bool {
    let lines = response.headers().get_all(WWW_AUTHENTICATE).into_iter();
    let challenges = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    response.status() == StatusCode::UNAUTHORIZED
        && (challenges.map(<[u8]>::trim_ascii))
            .any(|challenge| signs_in_a_connection(challenge) && challenge.contains(&b' '))
}

/// Decides what becomes of an HTTP/1 connection after this response, and tells the client.
#[inline]
fn settle_connection(
    response: &mut Response<Reply>,
    version: Version,
    may_retire: bool,
    connection: &Connection,
) {
    let (sequence, status) = (&connection.sequence, response.status());
    if status == StatusCode::SWITCHING_PROTOCOLS {
        sequence.may_have_a_next.set(false);
        if let Some(tunnel) = response.body_mut().take_tunnel() {
            sequence.ask_for_takeover(Takeover::Tunnel(tunnel));
        }
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("upgrade"));
        return;
    }
    let is_refused = !status.is_success() && response.headers().contains_key(CONNECTION);
    // The rest of a body outlasts its response, and would hide when hyper goes on to the next head.
    if is_refused || sequence.leftover() != Leftover::None {
        sequence.may_have_a_next.set(false);
    }
    let ends_by_close = version == Version::HTTP_10 && response.size_hint().exact().is_none();
    if ends_by_close {
        // Until the whole body has gone, any close must be one that the client sees as an error.
        sequence.ends_by_close.set(true);
        connection.stream.borrow().socket().reset_on_close(true);
    }
    // An upload goes on after a success, and a client that is told of a close would break it off.
    let is_uploading = sequence.leftover() != Leftover::None && status.is_success();
    let is_last = ends_by_close
        || (sequence.leftover() == Leftover::Fatal && !status.is_success())
        || (may_retire
            && !is_uploading
            && !continues_a_sign_in(response)
            && connection.activity.borrow_mut().retire_with_response(Time::now()));
    if is_last {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    // hyper promises an HTTP/1.0 client `keep-alive`, even beside `close`, unless it is told this.
    if version == Version::HTTP_10 && response.headers().contains_key(CONNECTION) {
        *response.version_mut() = Version::HTTP_10;
    }
}
