//! A WebSocket client, by default of Channel, that deals in raw frames, and so can also misbehave.

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::{loopback, soon};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub id: String,
    pub key: String,
}

impl Device {
    #[track_caller]
    pub fn issued(frame: &str) -> Self {
        let issued = frame.strip_prefix("AUTH:NEW:").and_then(|rest| rest.split_once(':'));
        let (id, key) = issued.unwrap_or_else(|| panic!("expected AUTH:NEW, got {frame}"));
        Self { id: id.to_owned(), key: key.to_owned() }
    }

    pub fn auth(&self) -> String {
        format!("AUTH:{}:{}", self.id, self.key)
    }

    pub fn address(&self) -> String {
        format!("device://{}", self.id)
    }
}

pub struct Client<S = TcpStream> {
    pub socket: WebSocketStream<S>,
}

impl Client {
    pub async fn connect(port: u16) -> Result<Self, Error> {
        Self::at(port, "/channel").await
    }

    pub async fn at(port: u16, path: &str) -> Result<Self, Error> {
        Self::with_headers(port, path, &[]).await
    }

    /// Offers a subprotocol, and checks that it is echoed.
    pub async fn speaking(port: u16, path: &str, subprotocol: &str) -> Result<Self, Error> {
        Self::with_headers(port, path, &[("sec-websocket-protocol", subprotocol)]).await
    }

    pub async fn with_headers(
        port: u16,
        path: &str,
        headers: &[(&'static str, &str)],
    ) -> Result<Self, Error> {
        let stream = TcpStream::connect(loopback(port)).await?;
        stream.set_nodelay(true)?;
        let mut request = format!("ws://{}{path}", loopback(port)).into_client_request()?;
        for (name, value) in headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        Self::upgrade(stream, request).await
    }

    pub async fn greet(port: u16) -> Self {
        let mut client = Self::connect(port).await.unwrap();
        assert_eq!(client.ask("HELO:v1:600").await, "HELO:v1");
        client
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    pub async fn upgrade(
        stream: S,
        request: impl IntoClientRequest + Unpin,
    ) -> Result<Self, Error> {
        let config = WebSocketConfig::default().read_buffer_size(8192).max_frame_size(None);
        Ok(Self { socket: soon(client_async_with_config(request, stream, Some(config))).await?.0 })
    }

    pub async fn send(&mut self, frame: impl Into<Message>) {
        soon(self.socket.send(frame.into())).await.unwrap();
    }

    /// The next data or close frame. Pings are answered on the way.
    pub async fn frame(&mut self) -> Message {
        let next = async {
            loop {
                match self.socket.next().await.expect("the socket has ended").unwrap() {
                    Message::Ping(_) | Message::Pong(_) => {}
                    message => return message,
                }
            }
        };
        soon(next).await
    }

    pub async fn text(&mut self) -> String {
        match self.frame().await {
            Message::Text(text) => text.to_string(),
            other => panic!("expected text, got {other:?}"),
        }
    }

    pub async fn json(&mut self) -> serde_json::Value {
        serde_json::from_str(&self.text().await).unwrap()
    }

    pub async fn ask(&mut self, frame: &str) -> String {
        self.send(frame).await;
        self.text().await
    }

    /// Checks that the client is connected, and that nothing has been queued for it.
    pub async fn is_quiet(&mut self) {
        assert_eq!(self.ask("PING").await, "PONG");
    }

    /// Answers the pings that have come, and leaves in good order.
    pub async fn close(&mut self) {
        self.is_quiet().await;
        self.socket.close(None).await.unwrap();
        assert!(self.frame().await.is_close());
    }

    /// The close code and reason.
    pub async fn closed(&mut self) -> (u16, String) {
        match self.frame().await {
            Message::Close(Some(close)) => (close.code.into(), close.reason.to_string()),
            other => panic!("expected a close, got {other:?}"),
        }
    }
}
