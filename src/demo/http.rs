//! The plain HTTP/1.1 servers and clients of the demo.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::spawn_local;

/// An error closes the connection without an answer.
pub type Answer = Result<Response<Full<Bytes>>>;

pub async fn serve<F: Future<Output = Answer> + 'static>(
    answer: impl Fn(Request<Incoming>) -> F + Clone + 'static,
) -> Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    spawn_local(async move {
        loop {
            match listener.accept().await {
                Ok((tcp, _)) => drop(spawn_local(
                    Builder::new().serve_connection(TokioIo::new(tcp), service_fn(answer.clone())),
                )),
                Err(_) => tokio::time::sleep(std::time::Duration::from_millis(50)).await,
            }
        }
    });
    Ok(address)
}

pub struct Client(SendRequest<Empty<Bytes>>);

impl Client {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let (sender, connection) =
            handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
        spawn_local(connection);
        Ok(Self(sender))
    }

    pub async fn get(&mut self, target: &str) -> Result<Bytes> {
        self.0.ready().await?;
        let response = self
            .0
            .send_request(Request::get(target).header(HOST, "demo").body(Empty::new())?)
            .await?;
        Ok(response.into_body().collect().await?.to_bytes())
    }
}
