//! One WebSocket client, of any system.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, lookup_host};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

pub struct Client {
    /// By which the system addresses it.
    pub name: String,
    pub socket: Socket,
    pub dialect: Box<dyn Dialect>,
}

/// What a client that has logged in makes of its system's frames.
pub trait Dialect: Send {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()>;

    /// A message for another client, or else for the service.
    fn write(&mut self, _to: Option<&str>, _body: &[u8]) -> Result<Message> {
        bail!("this system's clients only listen")
    }

    fn ping(&self) -> Message {
        Message::Ping(Bytes::new())
    }
}

#[derive(Default)]
pub struct Heard {
    pub bodies: Vec<Bytes>,
    pub answers: Vec<Message>,
}

/// Each frame is a body.
pub struct Bare;

impl Dialect for Bare {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        heard.bodies.push(frame);
        Ok(())
    }
}

pub struct Socket(WebSocketStream<Box<dyn Io>>);

trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

impl Socket {
    pub async fn connect(url: &str, tls: Option<Arc<ClientConfig>>) -> Result<Self> {
        let request = url.into_client_request()?;
        let (host, port) =
            (request.uri().host().context("no host")?, request.uri().port_u16().unwrap_or(80));
        let address = lookup_host((host, port))
            .await?
            .min_by_key(SocketAddr::is_ipv6)
            .context("no address")?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // One source address has too few ports.
        if address.is_ipv4() && address.ip().is_loopback() {
            socket.bind((Ipv4Addr::new(127, 1, rand::random(), 1), 0).into())?;
        }
        let stream = socket.connect(address).await?;
        stream.set_nodelay(true)?;
        let stream: Box<dyn Io> = match tls {
            Some(tls) => {
                Box::new(TlsConnector::from(tls).connect("localhost".try_into()?, stream).await?)
            }
            None => Box::new(stream),
        };
        let config = WebSocketConfig::default().read_buffer_size(2048);
        Ok(Self(client_async_with_config(request, stream, Some(config)).await?.0))
    }

    pub async fn send(&mut self, messages: impl IntoIterator<Item = Message>) -> Result<()> {
        for message in messages {
            self.0.feed(message).await?;
        }
        Ok(self.0.flush().await?)
    }

    /// Cancel-safe. Pings are answered on the way.
    pub async fn next(&mut self) -> Result<Bytes> {
        loop {
            match self.0.next().await.context("the server hung up")?? {
                Message::Close(close) => bail!("the server closed a connection: {close:?}"),
                Message::Ping(_) | Message::Pong(_) => {}
                message => return Ok(message.into_data()),
            }
        }
    }

    /// The answer must have these words.
    pub async fn ask(&mut self, message: impl Into<Message>, words: &str) -> Result<Bytes> {
        self.send([message.into()]).await?;
        let answer = self.next().await?;
        ensure!(find(&answer, words).is_some(), "expected {words}, and got {answer:?}");
        Ok(answer)
    }
}

pub fn find(bytes: &[u8], words: &str) -> Option<usize> {
    bytes.windows(words.len()).position(|window| window == words.as_bytes())
}
