//! The rules for a pool's probes and ejection.

use http::Method;
use http::header::HOST;
use http::uri::{Authority, PathAndQuery};

use super::require::require;
use crate::config::pool::{Ejection, HealthCheck, Pool};
use crate::config::problem::Problem;
use crate::config::values::Range;

pub fn check(pool: &Pool) -> Result<(), Problem> {
    if let Some(check) = &*pool.health_check {
        check_probe(check).map_err(|problem| problem.within(&[&"health-check"]))?;
    }
    if let Some(ejection) = &*pool.ejection {
        check_ejection(ejection).map_err(|problem| problem.within(&[&"ejection"]))?;
    }
    Ok(())
}

fn check_probe(check: &HealthCheck) -> Result<(), Problem> {
    let is_path = |path: &String| path.starts_with('/') && path.parse::<PathAndQuery>().is_ok();
    require!(check.path.as_ref().is_none_or(is_path), ["path"], "write a path such as /healthz");
    for (key, is_given) in [
        ("host", check.host.is_some()),
        ("method", check.method.is_some()),
        ("headers", !check.headers.is_empty()),
        ("body", check.body.is_some()),
    ] {
        require!(
            !is_given || check.path.is_some(),
            [key],
            "a probe without a `path` only connects; add one"
        );
    }
    let is_host = |host: &String| host.parse::<Authority>().is_ok();
    require!(
        check.host.as_ref().is_none_or(is_host),
        ["host"],
        "write a host such as www.example.com"
    );
    require!(
        check.host.is_none() || !check.headers.0.contains_key(HOST),
        ["host"],
        "Host is also under `headers`; remove one"
    );
    require!(
        !check.statuses.is_empty() && are_statuses(&check.statuses),
        ["statuses"],
        "write statuses from 100 to 599"
    );
    if check.body.is_some() {
        require!(
            check.method.as_ref().is_none_or(|method| method.0 != Method::HEAD),
            ["body"],
            "the answer to HEAD has no body; write `method: GET`, or remove this"
        );
        require!(
            (200..=599).any(|status| check.passes(status) && !matches!(status, 204 | 304)),
            ["body"],
            "an answer with one of these `statuses` has no body; add another, or remove this"
        );
    }
    Ok(())
}

fn check_ejection(ejection: &Ejection) -> Result<(), Problem> {
    require!(are_statuses(&ejection.statuses), ["statuses"], "write statuses from 100 to 599");
    let (first, longest) = (ejection.duration, ejection.max_duration);
    require!(
        first.0 <= longest.0,
        ["duration"],
        "{first} is longer than `max-duration` ({longest}); raise that too"
    );
    Ok(())
}

pub fn are_statuses(ranges: &[Range]) -> bool {
    ranges.iter().all(|range| *range.0.start() >= 100 && *range.0.end() <= 599)
}
