//! A cache that misses, fills from the origin and then hits, and that can be told to fail.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::num::NonZero;
use std::rc::Rc;
use std::time::Duration;

use anyhow::bail;
use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use lru::LruCache;

use super::http::{Answer, Client};

const OBJECTS: NonZero<usize> = NonZero::new(600).expect("not zero");
/// Serving takes long enough for load to show; under /slow/, long enough for a shell loop to overlap.
const SERVE_TIME: Duration = Duration::from_millis(25);
const SLOW_TIME: Duration = Duration::from_secs(1);

pub struct Cache {
    pub name: String,
    pub down: Cell<bool>,
    origin: SocketAddr,
    objects: RefCell<LruCache<String, Bytes>>,
}

impl Cache {
    pub fn new(name: String, origin: SocketAddr) -> Self {
        Self { name, down: Cell::new(false), origin, objects: LruCache::new(OBJECTS).into() }
    }

    pub async fn answer(self: Rc<Self>, request: Request<Incoming>) -> Answer {
        let (name, target) =
            (&self.name, request.uri().path_and_query().map_or("/", |target| target.as_str()));
        let say = |text: String| {
            Response::builder()
                .header("content-type", "text/plain")
                .body(format!("{name} {text}\n").into())
        };
        match (request.method().as_str(), target) {
            ("POST", "/down" | "/up") => {
                self.down.set(target == "/down");
                return Ok(say(format!("is {}", &target[1..]))?);
            }
            _ if self.down.get() => bail!("down"),
            (_, "/healthz") => return Ok(say("is up".into())?),
            ("PURGE", _) => {
                return Ok(say(format!(
                    "purged {}",
                    self.objects.borrow_mut().pop(target).iter().count()
                ))?);
            }
            _ => {}
        }
        let cached = self.objects.borrow_mut().get(target).cloned();
        let (result, content) = match cached {
            Some(content) => ("HIT", content),
            None => ("MISS", Client::connect(self.origin).await?.get(target).await?),
        };
        self.objects.borrow_mut().put(target.to_owned(), content.clone());
        tokio::time::sleep(if target.starts_with("/slow/") { SLOW_TIME } else { SERVE_TIME }).await;
        let mut response = say(format!("{result}: {}", String::from_utf8_lossy(&content)))?;
        response.headers_mut().insert("x-cache", result.try_into()?);
        Ok(response)
    }
}
