//! A client of the Channel protocol: one connection, from login to close.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use uuid::Uuid;

/// What a device keeps between connections.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub id: String,
    pub key: String,
}

pub struct Device {
    socket: WebSocketStream<TcpStream>,
    credentials: Credentials,
    ping_at: Instant,
    is_pong_overdue: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Incoming {
    Message {
        service: String,
        body: Bytes,
    },
    /// A message that was sent could not be spooled. Send it again later.
    Nack {
        service: String,
        id: String,
    },
}

impl Device {
    /// Connects to a URL such as `ws://127.0.0.1:8080/channel` and logs in, as a new device if there
    /// are no credentials. The server may issue new ones in any case: keep [`Self::credentials`].
    pub async fn connect(
        url: &str,
        credentials: Option<&Credentials>,
    ) -> Result<Self, DeviceError> {
        timeout(CONNECT_TIME, Self::log_in(url, credentials))
            .await
            .map_err(|_| DeviceError::Silent)?
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// The target at which backends reach this device.
    pub fn address(&self) -> String {
        format!("device://{}", self.credentials.id)
    }

    /// Returns the message's id, by which a [`Incoming::Nack`] would name it.
    pub async fn send(&mut self, service: &str, body: &[u8]) -> Result<String, DeviceError> {
        let id = Uuid::new_v4().to_string();
        let frame = [b"OUT", service.as_bytes(), id.as_bytes(), body].join(&b':');
        self.socket
            .send(
                String::from_utf8(frame)
                    .map_or_else(|bytes| Message::binary(bytes.into_bytes()), Message::text),
            )
            .await?;
        Ok(id)
    }

    /// Waits for the next message, pinging meanwhile. The connection lasts only while this is called.
    pub async fn receive(&mut self) -> Result<Incoming, DeviceError> {
        loop {
            let Ok(frame) = timeout_at(self.ping_at, read(&mut self.socket)).await else {
                if std::mem::replace(&mut self.is_pong_overdue, true) {
                    return Err(DeviceError::Silent);
                }
                self.ping_at = Instant::now() + PING_INTERVAL / 2;
                self.socket.send(Message::text("PING")).await?;
                continue;
            };
            let frame = frame?;
            self.is_pong_overdue = false;
            let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
            match frame.splitn(3, |&byte| byte == b':').collect::<Vec<_>>()[..] {
                [b"INC", service, body] => {
                    return Ok(Incoming::Message {
                        service: text(service),
                        body: frame.slice_ref(body),
                    });
                }
                [b"OUT", service, rest] => {
                    let id = rest.strip_suffix(b":NACK").ok_or_else(|| unexpected(&frame))?;
                    return Ok(Incoming::Nack { service: text(service), id: text(id) });
                }
                [b"PONG"] => {}
                _ => return Err(unexpected(&frame)),
            }
        }
    }

    async fn log_in(url: &str, credentials: Option<&Credentials>) -> Result<Self, DeviceError> {
        let request = url.into_client_request()?;
        let host = request
            .uri()
            .host()
            .filter(|_| request.uri().scheme_str() == Some("ws"))
            .ok_or(DeviceError::Url)?;
        let stream =
            TcpStream::connect(format!("{host}:{}", request.uri().port_u16().unwrap_or(80)))
                .await?;
        stream.set_nodelay(true)?;
        let config = WebSocketConfig::default()
            .read_buffer_size(4096)
            .max_frame_size(None)
            .max_message_size(None);
        let (mut socket, _) = client_async_with_config(request, stream, Some(config)).await?;

        let proof =
            credentials.map(|Credentials { id, key }| format!("{id}:{key}")).unwrap_or_default();
        socket.feed(Message::text(format!("HELO:v1:{}", PING_INTERVAL.as_secs()))).await?;
        socket.send(Message::text(format!("AUTH:{proof}"))).await?;
        let greeting = read(&mut socket).await?;
        if greeting != "HELO:v1" {
            return Err(unexpected(&greeting));
        }
        let answer = read(&mut socket).await?;
        let credentials = match (
            &String::from_utf8_lossy(&answer).splitn(3, ':').collect::<Vec<_>>()[..],
            credentials,
        ) {
            (["AUTH", "SUCCESS"], Some(credentials)) => credentials.clone(),
            (["AUTH", "NEW", issued], _) => {
                let (id, key) = issued.split_once(':').ok_or_else(|| unexpected(&answer))?;
                Credentials { id: id.to_owned(), key: key.to_owned() }
            }
            (["AUTH", "INVALID"], _) => return Err(DeviceError::Invalid),
            (["AUTH", "RETRY"], _) => return Err(DeviceError::Retry),
            (["AUTH", "REDIRECT", host], _) => {
                return Err(DeviceError::Redirect((*host).to_owned()));
            }
            _ => return Err(unexpected(&answer)),
        };
        Ok(Self {
            socket,
            credentials,
            ping_at: Instant::now() + PING_INTERVAL / 2,
            is_pong_overdue: false,
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum DeviceError {
    #[error("expected a URL such as ws://HOST:PORT/channel")]
    Url,
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    WebSocket(#[from] tungstenite::Error),
    #[error("the key is not valid: connect without credentials to get new ones")]
    Invalid,
    #[error("the node cannot take a client now: try again")]
    Retry,
    #[error("the server says to connect to {0}")]
    Redirect(String),
    #[error("the server closed the connection with code {code}: {reason}")]
    Closed { code: u16, reason: String },
    #[error("the server does not answer")]
    Silent,
    #[error("the server sent {0:?}")]
    Unexpected(String),
}

async fn read(socket: &mut WebSocketStream<TcpStream>) -> Result<Bytes, DeviceError> {
    loop {
        match socket.next().await.ok_or(tungstenite::Error::ConnectionClosed)?? {
            message @ (Message::Text(_) | Message::Binary(_)) => return Ok(message.into_data()),
            Message::Close(Some(close)) => {
                return Err(DeviceError::Closed {
                    code: close.code.into(),
                    reason: close.reason.to_string(),
                });
            }
            _ => {}
        }
    }
}

fn unexpected(frame: &[u8]) -> DeviceError {
    DeviceError::Unexpected(String::from_utf8_lossy(&frame[..frame.len().min(80)]).into_owned())
}

const PING_INTERVAL: Duration = Duration::from_secs(120);
const CONNECT_TIME: Duration = Duration::from_secs(15);
