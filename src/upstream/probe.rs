//! Requests that limpet makes by itself, each on a new connection with the pool's transport.

use std::sync::Arc;
use std::time::Duration;

use http::header::{HOST, USER_AGENT};
use http::{Request, StatusCode};

use super::call::{Call, HostField, Waits};
use super::connections::{Connections, PrivateConnections, Sharing};
use super::failure::{Delivery, Failure, FailureKind, Fault};
use super::target::Target;
use super::upload::Upload;
use crate::clock::Time;
use crate::config::{Address, HealthCheck, Protocol};

/// One health probe. `None` if limpet could not make it, which says nothing about the backend.
pub async fn run(target: &Arc<Target>, check: &HealthCheck) -> Option<Result<(), String>> {
    let target = match check.port.and_then(|port| u16::try_from(*port).ok()) {
        Some(port) => &Target::new(
            Address::new(target.address.host.clone(), port),
            target.ips.clone(),
            target.transport.clone(),
        ),
        None => target,
    };
    let Ok(result) = tokio::time::timeout(check.timeout.0, probe(target, check)).await else {
        return Some(Err(format!("probe timed out after {}", check.timeout)));
    };
    match result {
        Err(Fault::Backend(failure)) if failure.kind == FailureKind::Local => None,
        Err(fault) => Some(Err(fault.to_string())),
        Ok(Some(status)) if !check.passes(status.as_u16()) => {
            Some(Err(format!("probe got status {}", status.as_u16())))
        }
        Ok(_) => Some(Ok(())),
    }
}

async fn probe(target: &Arc<Target>, check: &HealthCheck) -> Result<Option<StatusCode>, Fault> {
    let limit = check.timeout.0;
    let Some(path) = &check.path else {
        target.dial(target.transport.protocol, limit).await?;
        return Ok(None);
    };
    let (request, host) = match &check.host {
        Some(host) => (Request::get(path).header(HOST, host), HostField::AsGiven),
        None => (Request::get(path), HostField::OfBackend),
    };
    let waits = Waits { connect: limit, first_byte: limit, stall: limit };
    ask(target, request, host, waits).await.map(Some)
}

/// Finds out whether a backend answers at all, and gives the failure if it does not.
///
/// The request has no Host, so a cache refuses it by itself and does not ask its origin. Any
/// response will do.
pub async fn sign_of_life(
    target: &Arc<Target>,
    connect: Duration,
    first_byte: Duration,
) -> Result<(), Failure> {
    let waits = Waits { connect, first_byte, stall: first_byte };
    let Err(Fault::Backend(failure)) =
        ask(target, Request::get("/"), HostField::AsGiven, waits).await
    else {
        return Ok(());
    };
    // HTTP/2 has more ways to show life. A backend that has sent its SETTINGS may reject the
    // request as malformed without a response, or pass it on to a slow origin.
    let has_spoken = target.transport.protocol == Protocol::Http2
        && (matches!(failure.delivery, Delivery::Declined | Delivery::Final)
            || failure.kind == FailureKind::Timeout);
    if has_spoken || failure.kind == FailureKind::Local { Ok(()) } else { Err(failure) }
}

async fn ask(
    target: &Arc<Target>,
    request: http::request::Builder,
    host: HostField,
    waits: Waits,
) -> Result<StatusCode, Fault> {
    let request = request.header(USER_AGENT, "limpet-health-check").body(());
    let (head, ()) =
        request.map_err(|cause| Failure::unsent(FailureKind::Protocol, cause))?.into_parts();
    let call = Call {
        head: &head,
        host,
        upgrade: None,
        accepts_trailers: false,
        repeatable: false,
        waits,
    };
    let sharing =
        Sharing { private: &PrivateConnections::default(), client: None, signs_in: false };
    let connections = Connections::default();
    Ok(connections
        .send(target, &call, &mut Upload::default(), sharing, Time::now())
        .await?
        .status())
}
