//! Maps a request on the admin port to its answer.

use std::borrow::Cow;
use std::fmt::Display;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use http_body_util::Full;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::{guard, metrics, page, report};
use crate::fleet::{Control, DrainError, State};

type Response = http::Response<Full<Bytes>>;

pub async fn answer(request: Parts, control: Rc<Control>) -> Response {
    let segments: Vec<Cow<str>> = request
        .uri
        .path()
        .split('/')
        .skip(1)
        .map(|part| percent_decode_str(part).decode_utf8_lossy())
        .collect();
    let path: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
    let allowed: &[Method] = match path[..] {
        ["api", "reload"] => &[Method::POST],
        ["api", "pools", _, "backends", _, "drain"] => &[Method::PUT, Method::DELETE],
        _ => &[Method::GET, Method::HEAD],
    };
    if !allowed.contains(&request.method) {
        let methods = allowed.iter().map(Method::as_str).collect::<Vec<_>>().join(", ");
        let mut response = error(StatusCode::METHOD_NOT_ALLOWED, format_args!("use {methods}"));
        response
            .headers_mut()
            .extend(HeaderValue::try_from(methods).map(|methods| (ALLOW, methods)));
        return response;
    }
    let state = control.fleet.state.load_full();
    let permitted = match path[..] {
        _ if !request.method.is_safe() => guard::may_change(&request.headers, &state),
        ["api", ..] => guard::may_read(&request.headers, &state),
        _ => Ok(()),
    };
    if let Err((status, cause)) = permitted {
        let mut response = error(status, cause);
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        return response;
    }

    const TEXT: &str = "text/plain; charset=utf-8";
    match path[..] {
        ["metrics"] => match metrics::render(&state) {
            Ok(text) => respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
            Err(cause) => internal_error(&cause),
        },
        ["healthz"] => respond(StatusCode::OK, TEXT, "ok\n"),
        ["readyz"] if control.fleet.is_ready() => respond(StatusCode::OK, TEXT, "ready\n"),
        ["readyz"] => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n"),
        ["api", "reload"] => match control.reload().await {
            Ok(()) => json(StatusCode::OK, &json!({"reloaded": true})),
            Err(cause) => json(
                StatusCode::UNPROCESSABLE_ENTITY,
                &json!({"reloaded": false, "error": cause.to_string()}),
            ),
        },
        ["api", "pools"] => json(StatusCode::OK, &report::all(&state)),
        ["api", "pools", pool, ref rest @ ..] => {
            in_pool(&request, &control, &state, pool, rest).await
        }
        _ => match page::asset(request.uri.path()) {
            Some((kind, content)) => respond(StatusCode::OK, kind, content),
            None => error(StatusCode::NOT_FOUND, "there is no such route"),
        },
    }
}

async fn in_pool(
    request: &Parts,
    control: &Control,
    state: &State,
    name: &str,
    path: &[&str],
) -> Response {
    let Some(pool) = state.pool(name) else {
        return error(StatusCode::NOT_FOUND, "there is no such pool");
    };
    let found = match *path {
        [] => Some(report::pool(pool)),
        ["hot-keys"] => Some(report::hot_keys(pool)),
        ["key-space"] => Some(report::key_space(pool)),
        ["lookup"] => {
            // A plus sign stays one: keys are mostly paths, where it does not mean a space.
            match request
                .uri
                .query()
                .unwrap_or("")
                .split('&')
                .find_map(|pair| pair.strip_prefix("key="))
            {
                Some(key) if !key.is_empty() => {
                    Some(report::lookup(pool, &Cow::from(percent_decode_str(key))))
                }
                _ => return error(StatusCode::BAD_REQUEST, "add ?key=KEY, percent-encoded"),
            }
        }
        ["backends", backend] => report::one_backend(pool, backend),
        ["backends", backend, "drain"] => {
            match control.set_drained(name, backend, request.method == Method::PUT).await {
                Ok(()) | Err(DrainError::Unknown) => report::one_backend(pool, backend),
                Err(cause) => return error(StatusCode::CONFLICT, cause),
            }
        }
        _ => return error(StatusCode::NOT_FOUND, "there is no such route"),
    };
    found.map_or_else(
        || error(StatusCode::NOT_FOUND, DrainError::Unknown),
        |found| json(StatusCode::OK, &found),
    )
}

pub fn internal_error(cause: &dyn Display) -> Response {
    error(StatusCode::INTERNAL_SERVER_ERROR, cause)
}

fn error(status: StatusCode, cause: impl Display) -> Response {
    json(status, &json!({"error": cause.to_string()}))
}

fn json(status: StatusCode, value: &Value) -> Response {
    respond(status, "application/json", format!("{value}\n"))
}

fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let fields = [
        (CONTENT_TYPE, kind),
        (CONTENT_SECURITY_POLICY, page::POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
