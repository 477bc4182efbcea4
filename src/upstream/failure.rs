//! How a call to a backend failed, and whether the backend may have acted on it.

use std::net::SocketAddr;
use std::{fmt, io};

/// Why a request or its response broke off, by who is to blame.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Client(#[from] ClientFault),
    #[error(transparent)]
    Backend(#[from] Failure),
}

/// The client's own failure to deliver its body, for which no backend is to blame.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum ClientFault {
    #[error("the request body stalled")]
    Stalled,
    #[error("the request body is broken")]
    Broken,
}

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
    /// Closed, reset or wrongly framed during the response body.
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

/// How far a failed request got, which decides whether it may be sent again and who is blamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// It never reached the backend, so it cannot be the cause.
    Unsent,
    /// It never reached the backend, and the cause is not held against that: another request has
    /// already reported it, or it is that this request needs a protocol which the pool does not speak.
    Excused,
    /// The backend turned it down and promised that it has not acted on it. Nobody is at fault.
    Declined,
    /// The backend may have acted on it.
    MaybeSent,
    /// It ended in a way that another backend would only repeat: with a response that limpet
    /// refuses, or with the backend ending a shared connection over it.
    Final,
}

impl Failure {
    pub fn new(kind: FailureKind, delivery: Delivery, detail: impl fmt::Display) -> Self {
        Self { kind, delivery, detail: detail.to_string() }
    }

    pub fn unsent(kind: FailureKind, detail: impl fmt::Display) -> Self {
        Self::new(kind, Delivery::Unsent, detail)
    }

    pub fn sent(kind: FailureKind, detail: impl fmt::Display) -> Self {
        Self::new(kind, Delivery::MaybeSent, detail)
    }

    pub(super) fn excused(self) -> Self {
        Self { delivery: Delivery::Excused, ..self }
    }

    pub(super) fn of_response(detail: impl fmt::Display) -> Self {
        Self::new(FailureKind::Protocol, Delivery::Final, detail)
    }

    pub(super) fn of_body(detail: impl fmt::Display) -> Self {
        Self::new(FailureKind::Truncated, Delivery::Final, detail)
    }

    pub(super) fn of_connect(error: &io::Error, to: SocketAddr) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::TimedOut => FailureKind::ConnectTimeout,
            io::ErrorKind::AddrNotAvailable if crate::net::has_no_address_for(to) => {
                let family = if to.is_ipv6() { "IPv6" } else { "IPv4" };
                let cause = format!(
                    "cannot connect: this machine has no {family} address to reach it from"
                );
                return Self::unsent(FailureKind::Refused, cause);
            }
            io::ErrorKind::AddrNotAvailable | io::ErrorKind::OutOfMemory => FailureKind::Local,
            _ if crate::net::is_out_of_descriptors(error) => FailureKind::Local,
            _ => FailureKind::Refused,
        };
        Self::unsent(kind, format_args!("cannot connect: {error}"))
    }
}
