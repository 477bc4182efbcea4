//! How a call to a backend failed, and whether the backend may have acted on it.

use std::error::Error;
use std::{fmt, io};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub kind: FailureKind,
    pub delivery: Delivery,
    /// Holds nothing that the client sent.
    detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    Dns,
    Refused,
    ConnectTimeout,
    Tls,
    /// Closed or reset before the response head.
    Closed,
    Timeout,
    Protocol,
    /// Closed or reset during the response body.
    Truncated,
    Stalled,
    /// limpet itself is out of descriptors, ports or memory.
    Local,
}

impl FailureKind {
    pub const ALL: [Self; 10] = [
        Self::Dns,
        Self::Refused,
        Self::ConnectTimeout,
        Self::Tls,
        Self::Closed,
        Self::Timeout,
        Self::Protocol,
        Self::Truncated,
        Self::Stalled,
        Self::Local,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Dns => "dns",
            Self::Refused => "refused",
            Self::ConnectTimeout => "connect_timeout",
            Self::Tls => "tls",
            Self::Closed => "closed",
            Self::Timeout => "timeout",
            Self::Protocol => "protocol",
            Self::Truncated => "truncated",
            Self::Stalled => "stalled",
            Self::Local => "local",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The backend has certainly not acted on the request.
    Unsent,
    MaybeSent,
}

impl Failure {
    pub fn unsent(kind: FailureKind, detail: impl fmt::Display) -> Self {
        Self { kind, delivery: Delivery::Unsent, detail: detail.to_string() }
    }

    pub fn sent(kind: FailureKind, detail: impl fmt::Display) -> Self {
        Self { delivery: Delivery::MaybeSent, ..Self::unsent(kind, detail) }
    }

    pub(super) fn of_connect(error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::TimedOut => FailureKind::ConnectTimeout,
            io::ErrorKind::AddrNotAvailable | io::ErrorKind::OutOfMemory => FailureKind::Local,
            _ if crate::net::is_out_of_descriptors(error) => FailureKind::Local,
            _ => FailureKind::Refused,
        };
        Self::unsent(kind, format_args!("cannot connect: {error}"))
    }

    /// For an error before the response head.
    pub(super) fn of_call<T>(mut failed: hyper::client::conn::TrySendError<T>) -> Self {
        let returned = failed.take_message().is_some();
        let error = failed.into_error();
        // RFC 9113, section 8.7: these two promise that the request was not processed.
        let declined =
            error.source().and_then(|cause| cause.downcast_ref::<h2::Error>()).is_some_and(|h2| {
                let graceful = h2.is_go_away() && h2.reason() == Some(h2::Reason::NO_ERROR);
                h2.is_remote() && (graceful || h2.reason() == Some(h2::Reason::REFUSED_STREAM))
            });
        let kind = if error.is_parse() { FailureKind::Protocol } else { FailureKind::Closed };
        if returned || declined {
            Self::unsent(kind, describe(&error))
        } else {
            Self::sent(kind, describe(&error))
        }
    }
}

/// hyper's own text is vague; the cause at the end of the chain is not.
pub(super) fn describe(error: &hyper::Error) -> String {
    match std::iter::successors(error.source(), |&cause| cause.source()).last() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    }
}
