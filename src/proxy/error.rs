//! Why limpet answers a request itself, and what it then says.

use http::StatusCode;

use crate::balance::Refusal;
use crate::upstream::{ClientFault, FailureKind};

#[derive(Clone, Copy, Debug)]
pub enum Error {
    BadRequest(&'static str),
    HeadTooLarge,
    Connect,
    UnknownCoding,
    NoRoute,
    BroadcastDenied,
    BroadcastTooLarge,
    Client(ClientFault),
    Refused(Refusal),
    Backend(FailureKind),
}

/// The error types of RFC 9209, section 2.3, that limpet uses.
#[derive(Clone, Copy)]
enum Type {
    Request,
    Denied,
    NotFound,
    Unavailable,
    Limit,
    Dns,
    Refused,
    ConnectTimeout,
    Tls,
    Terminated,
    Timeout,
    Protocol,
    Incomplete,
    Internal,
}

pub struct Answer {
    pub status: StatusCode,
    /// For the Proxy-Status field.
    pub error: &'static str,
    /// Fixed text: it tells a client nothing about the backends.
    pub details: &'static str,
}

impl Error {
    pub const TYPES: [&str; 14] = [
        "http_request_error",
        "http_request_denied",
        "destination_not_found",
        "destination_unavailable",
        "connection_limit_reached",
        "dns_error",
        "connection_refused",
        "connection_timeout",
        "tls_protocol_error",
        "connection_terminated",
        "http_response_timeout",
        "http_protocol_error",
        "http_response_incomplete",
        "proxy_internal_error",
    ];

    pub fn answer(self) -> Answer {
        use StatusCode as S;
        let (status, kind, details) = match self {
            Self::BadRequest(details) => (S::BAD_REQUEST, Type::Request, details),
            Self::HeadTooLarge => {
                (S::REQUEST_HEADER_FIELDS_TOO_LARGE, Type::Request, "the request head is too large")
            }
            Self::Connect => (S::METHOD_NOT_ALLOWED, Type::Denied, "CONNECT is not supported"),
            Self::UnknownCoding => {
                (S::NOT_IMPLEMENTED, Type::Request, "the only transfer coding supported is chunked")
            }
            Self::NoRoute => (S::NOT_FOUND, Type::NotFound, "no route matches the request"),
            Self::BroadcastDenied => {
                (S::FORBIDDEN, Type::Denied, "this client may not use this method")
            }
            Self::BroadcastTooLarge => (
                S::PAYLOAD_TOO_LARGE,
                Type::Request,
                "the body is too large to send to every backend",
            ),
            Self::Client(ClientFault::Stalled) => {
                (S::REQUEST_TIMEOUT, Type::Request, "the request body stalled")
            }
            Self::Client(ClientFault::Broken) => {
                (S::BAD_REQUEST, Type::Request, "the request body is broken")
            }
            Self::Refused(Refusal::Nobody) => {
                (S::SERVICE_UNAVAILABLE, Type::Unavailable, "no backend is available")
            }
            Self::Refused(Refusal::Full) => {
                (S::SERVICE_UNAVAILABLE, Type::Limit, "every backend is full")
            }
            Self::Backend(kind) => match kind {
                FailureKind::Dns => {
                    (S::BAD_GATEWAY, Type::Dns, "the backend's name has not resolved")
                }
                FailureKind::Refused => {
                    (S::BAD_GATEWAY, Type::Refused, "the backend cannot be reached")
                }
                FailureKind::ConnectTimeout => (
                    S::GATEWAY_TIMEOUT,
                    Type::ConnectTimeout,
                    "connecting to the backend timed out",
                ),
                FailureKind::Tls => {
                    (S::BAD_GATEWAY, Type::Tls, "the TLS handshake with the backend failed")
                }
                FailureKind::Closed => {
                    (S::BAD_GATEWAY, Type::Terminated, "the backend closed the connection")
                }
                FailureKind::Timeout | FailureKind::Stalled => {
                    (S::GATEWAY_TIMEOUT, Type::Timeout, "the backend did not answer in time")
                }
                FailureKind::Protocol => {
                    (S::BAD_GATEWAY, Type::Protocol, "the backend's response is not valid")
                }
                FailureKind::Truncated => {
                    (S::BAD_GATEWAY, Type::Incomplete, "the backend's response is incomplete")
                }
                FailureKind::Local => {
                    (S::SERVICE_UNAVAILABLE, Type::Internal, "the proxy is out of connections")
                }
            },
        };
        Answer { status, error: Self::TYPES[kind as usize], details }
    }
}
