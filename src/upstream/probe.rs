//! One health probe, on a new connection with the pool's transport.

use std::sync::Arc;

use http::Request;
use http::header::{HOST, USER_AGENT};

use super::{Call, Connections, Failure, FailureKind, HeaderFields, Target, Upload, Waits};
use crate::clock::Time;
use crate::config::{Address, HealthCheck};

/// `None` if limpet could not make the probe, which says nothing about the backend.
pub async fn run(target: &Arc<Target>, check: &HealthCheck) -> Option<Result<(), String>> {
    let target = match check.port.and_then(|port| u16::try_from(*port).ok()) {
        Some(port) => &Target::new(
            Address::new(target.address.host.clone(), port),
            target.ips.clone(),
            target.transport.clone(),
        ),
        None => target,
    };
    let Ok(result) = tokio::time::timeout(check.timeout.0, ask(target, check)).await else {
        return Some(Err(format!("probe timed out after {}", check.timeout)));
    };
    match result {
        Err(failure) if failure.kind == FailureKind::Local => None,
        Err(failure) => Some(Err(failure.to_string())),
        Ok(Some(status)) if !check.passes(status) => {
            Some(Err(format!("probe got status {status}")))
        }
        Ok(_) => Some(Ok(())),
    }
}

async fn ask(target: &Arc<Target>, check: &HealthCheck) -> Result<Option<u16>, Failure> {
    let limit = check.timeout.0;
    let Some(path) = &check.path else {
        return target.dial(target.transport.protocol, limit).await.map(|_| None);
    };
    let mut request = Request::get(path).header(USER_AGENT, "limpet-health-check");
    if let Some(host) = &check.host {
        request = request.header(HOST, host);
    }
    let (mut head, ()) = request
        .body(())
        .map_err(|cause| Failure::unsent(FailureKind::Protocol, cause))?
        .into_parts();
    let waits = Waits { connect: limit, first_byte: limit, stall: limit };
    let fields = &HeaderFields::new(std::mem::take(&mut head.headers));
    let call = Call {
        head: &head,
        fields,
        upload: &Upload::default(),
        repeatable: false,
        upgrade: false,
        waits,
    };
    Ok(Some(Connections::default().send(target, &call, Time::now()).await?.status().as_u16()))
}
